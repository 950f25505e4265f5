"""Read and check what users pass, and turn it into arrays. Nothing here writes to an AnnData."""
