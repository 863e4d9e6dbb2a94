"""Operations that JAX lacks, each defined as a primitive with its own rules."""
