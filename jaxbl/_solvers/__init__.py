"""Batched solvers and linear algebra. They know nothing of levels."""
