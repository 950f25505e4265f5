"""One frame for many batches, and a reference that keeps it."""
