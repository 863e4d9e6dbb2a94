"""The only code that reads a jaxpr, defines a primitive, caches compiled code or steers XLA."""
