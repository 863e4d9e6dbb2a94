"""The period of a model with continuous choices, each of which takes a search."""
