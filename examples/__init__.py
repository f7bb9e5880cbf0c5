"""Short, runnable uses of jaxbl."""
