"""The likelihood when agents see states that the data lack, or when choices or periods are missing.

`settings` says which states are hidden, `lattice` lays their laws on points, `filter` runs the
recursion, `gaps` carries it across missing periods, and `scaled` keeps its weights from
underflowing.
"""
