"""Threads, Dask, compilation, progress, memory and warnings."""
