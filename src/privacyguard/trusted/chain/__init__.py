"""The compiled market, typed calls to it, the transaction sender and the event index."""
