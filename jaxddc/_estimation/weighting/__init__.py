"""The weights of a distance between moments, and reasons to doubt a fit under them."""
