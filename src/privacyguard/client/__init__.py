"""Homes, accounts, owners and consumers: the Python API."""
