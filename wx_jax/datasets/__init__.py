"""Public data sets, each with its task and protocol."""
