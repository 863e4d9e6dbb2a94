"""Copies of the user's functions and objects, which later changes to the originals do not reach."""
