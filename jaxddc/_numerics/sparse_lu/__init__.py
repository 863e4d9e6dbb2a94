"""Factorising I - J, where the places of J's entries are known before its values.

J is a discounted matrix of probabilities, so elimination is stable in any order, without pivoting.
"""
