"""How a user states a model: states, distributions and taste shocks."""
