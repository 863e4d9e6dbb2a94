"""Solving x = f(x), and differentiating the solution in whatever f closes over.

A problem is stated by two things: a `Map`, which is f, and a `LinearSolver`, which solves systems
in I - f'(x). `fixed_point` takes both. Values, prices and strategies can all be found this way:

    function = TracedMap.of(lambda prices: prices + excess_demand(prices, theta), start)
    prices = fixed_point(function, Dense(), Guess(start), Hybrid())[0].x
"""
