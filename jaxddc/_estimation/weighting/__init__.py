"""The weights of a distance between moments, and what may be wrong with them."""
