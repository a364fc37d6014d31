"""Weather: its variables, units and names, the wind, the globe and the sun."""
