"""What the trace of a user's function shows: its kinks and jumps, its form and what it reads.

Each analysis is a small rule on the evaluator or the propagator of `programs`. None reads the value
of a parameter, and each gives an operation that it does not know the safe reading.
"""
