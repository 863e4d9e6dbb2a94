"""Benchmarks and long studies. Run `python -m benchmarks --help` from the repository root."""
