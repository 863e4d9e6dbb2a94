"""What a user states: the model, its states, its probability laws and its taste shocks.

model.py holds the statement, and calls.py is the one place that calls its functions. A "law" is a
probability distribution: distributions.py has the interface and those with a density, and
composite.py those that are built from others. taste.py has the expected maximum over choices.
"""
