"""From a model to a finite system of Bellman equations."""
