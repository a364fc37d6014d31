"""The data of live forecasts: their issue times, and what is known by then."""
