"""The global maximum of a function on the unit interval or square, and its derivative.

This chooses a model's controls. `search` finds the highest hills of a `surface`, `climb` goes to
the top of each, and `following` gives the best place its derivatives.
"""
