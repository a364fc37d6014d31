"""What each of a sheet's columns is: a time, a place, a variable or a quality code."""
