"""When a row was: dates, times of day and zones, to UTC."""
