"""The plain types that the other rooms of `data` share, and the regular step."""
