"""The plain types that the rest of `data` shares, and the regular step."""
