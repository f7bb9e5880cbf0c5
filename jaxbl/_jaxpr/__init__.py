"""All that names one of JAX's primitives: reading, rewriting and rounding a traced function."""
