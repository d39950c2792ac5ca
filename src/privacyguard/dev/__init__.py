"""The embedded chain, the devnet and the demo."""
