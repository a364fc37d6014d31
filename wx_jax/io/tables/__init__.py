"""Tables: text, Excel and Parquet files to a long frame with canonical names and units."""
