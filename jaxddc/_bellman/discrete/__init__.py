"""The period of a model whose choices are all discrete."""
