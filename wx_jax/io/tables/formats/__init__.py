"""From the bytes of text, Excel, Parquet, JSON and METARs to a sheet of cells."""
