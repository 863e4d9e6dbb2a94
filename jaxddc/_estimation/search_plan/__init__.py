"""Carrying out an estimator's maximisations: its stages, its starts, and its second attempts."""
