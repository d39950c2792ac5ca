"""Schemas as other tools write them, and what of them is published."""
