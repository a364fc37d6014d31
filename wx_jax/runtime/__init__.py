"""Where the work runs: JAX's settings and keys, the processes of a job, and Dask workers."""
