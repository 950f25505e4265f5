"""What differs between two aligned sides, population by population."""
