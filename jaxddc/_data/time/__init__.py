"""Reads a panel's time: which rows follow one another, and how many steps lie between them.

decoding.py turns the columns into distinct times, with the help of codes.py for numbers and
labels.py for text. It lists the scales (scales.py) that the times may lie on. Each scale offers
ways to count steps, spacing.py picks the way that fits best, and timeline.py keeps the result.
"""
