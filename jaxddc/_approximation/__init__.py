"""Bases, rules of integration, and the methods that make a Bellman equation finite."""
