"""What users call: `solve`, `Solution`, batches, populations, simulations and forecasts."""
