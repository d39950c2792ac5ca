"""Measurements of speed, memory and gas. `make bench` runs them, and rewrites their page."""
