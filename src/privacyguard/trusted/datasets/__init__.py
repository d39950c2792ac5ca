"""Reading a dataset's Parquet parts, and holding them to a schema."""
