"""The papers' networks as plain Flax."""
