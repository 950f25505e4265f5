"""A reference that is prepared once, and gives every query the same frame."""
