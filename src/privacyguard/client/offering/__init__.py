"""Opening an offer: from a policy, or as a proposal that follows another."""
