"""Solving a model, and what a solution can tell about itself."""
