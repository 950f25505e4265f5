"""Carry values across a stored alignment."""
