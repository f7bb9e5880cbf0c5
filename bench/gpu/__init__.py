"""jaxbl on a GPU: check its answers there, and time it beside the same machine's CPU."""
