"""What a client does on the chain, and a keeper never does."""
