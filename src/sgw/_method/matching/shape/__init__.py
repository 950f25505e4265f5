"""Evidence from shape alone, for sides that share no feature."""
