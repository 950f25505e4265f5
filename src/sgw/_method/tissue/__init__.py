"""Lay one tissue section on another: a rigid pose, then a smooth warp."""
