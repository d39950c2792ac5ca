"""The embedded chain, and its JSON-RPC interface."""
