"""From data to estimates and inference."""
