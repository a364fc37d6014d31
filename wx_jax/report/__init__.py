"""What people look at: plots and text summaries."""
