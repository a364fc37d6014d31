"""The models that the papers compare theirs with. Each file has a config, then its model."""
