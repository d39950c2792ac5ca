"""Producing evidence and sealing keys, on each kind of hardware."""
