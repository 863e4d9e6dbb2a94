"""What an estimator maximises: likelihoods, and distances between moments.

Simple criteria (`choices`, `measurements`, `laws`, `moments`) give a term for each observation.
Others wrap them: a sum, `covariates`, `types`, and the filter in `hidden`. `likelihood` builds that
tree for the options of `estimate`. Nothing here knows of optimisers.
"""
