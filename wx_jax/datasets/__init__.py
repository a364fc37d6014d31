"""Data to try models on: the public sets with their protocols, and a simulator."""
