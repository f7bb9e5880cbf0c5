"""Linear algebra and a convex solver for batches that share one pattern of non-zeros."""
