"""The HTML report: Python gathers its data, and the scripts beside it draw them with Plotly."""
