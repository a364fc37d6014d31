"""What is kept on disk: the stored folders, their provenance, and runs that can resume."""
