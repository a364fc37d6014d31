"""What keeps the blends of older model formats forecasting as they did."""
