"""Compiling, caching, and the devices and processes that share a search."""
