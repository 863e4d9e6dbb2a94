"""The ladder of methods, which serves the default, the estimate of the error and `refine`.

`Ladder` is the only place that decides how fine a method is. It takes the default from one of three
families (`polynomials`, `splines`, or `searched` for a model with controls), and goes up from any
method by the `steps` that they share.
"""
