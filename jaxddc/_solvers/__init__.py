"""Backward induction and the stationary solve, each written once for any kind of period."""
