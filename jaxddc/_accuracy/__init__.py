"""Estimates and bounds of a solution's error, and confidence bands for the error of draws."""
