"""Regression kriging, which forecasts in place of blend at new stations."""
