"""The stages of alignment. `data/alignment.py` calls them in turn."""
