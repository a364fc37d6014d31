"""The NWP: its sources, its runs' periods and totals, its ensembles, and when it is published."""
