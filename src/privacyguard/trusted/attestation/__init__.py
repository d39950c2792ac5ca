"""Judging evidence: whether it is genuine, and whether a trust file accepts it."""
