"""Estimating a solution's actual error, where the state goes."""
