"""Measurements of speed and memory. Run one from the root, as `python -m benchmarks.NAME`."""
