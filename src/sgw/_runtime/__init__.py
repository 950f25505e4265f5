"""Threads, Dask, compilation, sparse matrices, progress, memory and warnings."""
