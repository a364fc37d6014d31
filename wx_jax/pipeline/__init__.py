"""What surrounds every model: scaling, calibration, the leak check and live forecasts."""
