"""What users call, and all that stays outside the compiled core."""
