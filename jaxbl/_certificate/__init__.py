"""The judgement of a point: its tolerances, its dual bound and the final check."""
