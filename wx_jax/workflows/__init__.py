"""What users call, and the pipeline that surrounds every model."""
