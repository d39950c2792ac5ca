"""Bundles, their parameters, and the child processes that run them."""
