"""Covariances, diagnoses, tests and tables. It knows nothing of how the maximum was found."""
