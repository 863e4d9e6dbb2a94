"""The Bellman operator of a model with continuous choices."""
