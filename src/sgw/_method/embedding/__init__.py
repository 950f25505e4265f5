"""The first step: each side's cells as points."""
