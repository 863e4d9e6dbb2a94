"""The expectation of next period's values, as a linear map that is kept in small tables."""
