"""The one compiled training loop, and its placement on devices."""
