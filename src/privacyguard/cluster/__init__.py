"""Carrying sealed messages to many CEEs, over Dask. Nothing in a cluster is trusted."""
