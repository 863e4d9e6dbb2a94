"""Simulation, forecasts and the long run under one solution, for any kind of period."""
