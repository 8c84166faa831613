"""What a fit says: densities, partitions and diagnostics."""
