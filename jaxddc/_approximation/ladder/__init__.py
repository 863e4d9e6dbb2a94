"""The ladder of methods, which serves the default, the estimate of the error and `refine`."""
