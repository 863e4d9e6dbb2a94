"""The global maximum of a function on the unit interval or square, and its derivative."""
