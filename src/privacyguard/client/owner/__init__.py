"""Publishing, joining and revoking."""
