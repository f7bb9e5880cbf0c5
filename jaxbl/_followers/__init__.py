"""The follower solvers that a plan picks from."""
