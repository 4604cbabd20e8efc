"""Arrow and Parquet, whose columns arrive with their types."""
