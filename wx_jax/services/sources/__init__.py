"""One module for each service that `download` asks. Each has its `Service` as `SERVICE`."""
