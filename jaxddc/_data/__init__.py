"""From a table to checked arrays. It knows nothing of solving."""
