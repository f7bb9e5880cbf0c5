"""Round off the kinks of a traced function, however they are written."""
