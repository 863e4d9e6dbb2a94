"""Leaving a local maximum of a mixture, by dealing the individuals out to the types anew."""
