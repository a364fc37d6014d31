"""What users call: to train, forecast, backtest, verify, sweep, profile and download."""
