"""What a model gets: aligned arrays, their scales, windows and padding."""
