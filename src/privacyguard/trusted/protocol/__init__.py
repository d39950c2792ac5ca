"""Policies, ids, jobs, messages, sealing and the market's state. No I/O."""
