"""The follower's responses, their ranking, their refinement and their certificate."""
