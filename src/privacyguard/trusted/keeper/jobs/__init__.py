"""A job at a keeper: its grants, and then its reveal or its refund."""
