"""A batched local solver for smooth constrained programs; it knows nothing of levels."""
