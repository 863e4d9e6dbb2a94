"""Fixed points, linear solvers and a bounded maximiser. They know nothing of economics."""
