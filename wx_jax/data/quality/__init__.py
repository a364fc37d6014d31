"""What is masked in the data, and why."""
