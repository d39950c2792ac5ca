"""The service that holds data keys and releases them under policy."""
