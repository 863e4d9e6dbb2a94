"""Covariances, diagnoses, tests, tables, and the `Fit` with its storage.

Nothing here knows how the maximum was found.
"""
