"""What a file says of itself: its header, its titles and its notes."""
