"""One period of the Bellman equation,

    v(x) = E max over d of { u(x, d, shocks) + b(x, d) E[v'(x') | x, d] }.

`period.py` says what any kind of period offers. `discrete` and `controls` are the two kinds, and
`kinds.py` picks a model's. Solvers, checks and dynamics work with either.
"""
