"""The local methods in x that a plan picks from."""
