"""Attestation without hardware. It protects nothing."""
