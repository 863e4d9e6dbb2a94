"""Reads users' panels, checks them against a model, and arranges them for the estimators.

The data pass through three stages. A `Panel` (panel.py) sorts a table by individual and time, and
knows no model. `Rows` (rows.py) reads its columns as a model's states and choices. Then cells.py
arranges those for a likelihood, and moments.py for the method of moments. arrays.py does the same
for data that come as arrays, which may be traced.
"""
