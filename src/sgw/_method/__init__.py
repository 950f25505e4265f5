"""The method: cells as points, their geometry, and their matches."""
