"""From data to estimates and inference.

The entry points are `estimate`, `estimate_arrays`, `estimate_moments`, `log_likelihood` and
`hidden_states`. Each is a list of steps, and each step is a file here that takes only what earlier
steps returned.

1. `options` checks the options.
2. `free_parameters` lays the free parameters out as a vector within bounds.
3. `reading` reads the panel into checked arrays and facts. No other step takes a `Panel`.
4. `statement` states the criterion.
5. `maximise` finds its maximum.
6. `uncertainty` finds the covariance of the estimates.
7. `approximation` finds how far a finer method would move them.
8. `report` builds the `Fit`, and warns of what is doubtful.

The folders hold what the steps are made of: `criteria` (what is maximised), `weighting` (the
weights of moments), `optimisation` (one maximisation), `search_plan` (several of them in turn) and
`inference` (covariances, tests, tables and the `Fit`).
"""
