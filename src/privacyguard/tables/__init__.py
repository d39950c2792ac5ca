"""Owners' files: reading them, and writing them as datasets."""
