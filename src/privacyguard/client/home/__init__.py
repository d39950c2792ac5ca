"""A user's folder: her network, trust, accounts and jobs."""
