"""Sell a use of private data without handing it over."""
