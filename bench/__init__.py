"""Benchmarks, run from the repository's root: `python -m bench.run`, `python -m bench.accuracy`."""
