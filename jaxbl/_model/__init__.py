"""The user's problem, and its flat, minimising form."""
