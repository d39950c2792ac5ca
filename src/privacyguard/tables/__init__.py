"""Reading owners' files, and holding tables to a schema."""
