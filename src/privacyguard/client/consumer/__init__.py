"""Buying a result."""
