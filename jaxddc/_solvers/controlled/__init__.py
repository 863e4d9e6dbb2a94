"""Solving, querying and checking a model with continuous choices."""
