"""Arrays: NetCDF, Zarr and GRIB files to a dataset at stations."""
