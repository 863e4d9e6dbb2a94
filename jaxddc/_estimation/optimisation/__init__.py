"""Finding a maximum within a box. It knows nothing of economics."""
