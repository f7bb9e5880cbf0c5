"""Responses, certificates and refinements for a follower that is convex over linear rows."""
