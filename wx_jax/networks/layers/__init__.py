"""Flax layers that the networks and their rivals share."""
