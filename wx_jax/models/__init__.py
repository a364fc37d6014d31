"""The models. They see arrays and masks: no files, no xarray, no flags."""
