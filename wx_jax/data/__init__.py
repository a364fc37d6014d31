"""Labelled observations and NWP to aligned, scaled arrays."""
