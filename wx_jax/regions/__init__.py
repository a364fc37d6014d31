"""Many stations, a region at a time: a layer around the pipeline, for any model."""
