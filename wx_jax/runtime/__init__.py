"""Where the work runs: JAX's settings, the processes of a job, and Dask workers."""
