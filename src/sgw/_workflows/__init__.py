"""What the public functions do between checking their arguments and storing the result."""
