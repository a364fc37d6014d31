"""From a model's output to calibrated quantiles, scenarios and probabilities."""
