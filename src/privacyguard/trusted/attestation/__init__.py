"""Verifying evidence, trust files, and the platforms that produce quotes."""
