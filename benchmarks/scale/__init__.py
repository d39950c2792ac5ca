"""Many rows, many owners, and the release before."""
