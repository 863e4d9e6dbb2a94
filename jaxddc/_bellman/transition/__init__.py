"""The expectation of next period's values, as a linear map that is kept in small tables.

With V(s') = sum_j c_j f_j(s'), the expectation is E[V(s') | s, d] = sum_j c_j E[f_j(s') | s, d].
`rows` works out the means of the basis functions for one state and choice, and `tabulation` for a
grid of them. `expectation` gathers those into `factors`, one for each independent group of states,
and `contraction` applies them to the coefficients c.
"""
