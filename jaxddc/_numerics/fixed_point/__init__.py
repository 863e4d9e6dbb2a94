"""Fixed points of maps on vectors, and their implicit derivatives."""
