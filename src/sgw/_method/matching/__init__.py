"""Decide which landmarks correspond, and solve the sGW problem among them. Arrays only."""
