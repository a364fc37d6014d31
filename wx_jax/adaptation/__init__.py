"""What a model's recent errors teach: a correction of its forecasts, and news of a change."""
