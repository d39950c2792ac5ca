"""Finding programs, showing them, and trying them for free."""
