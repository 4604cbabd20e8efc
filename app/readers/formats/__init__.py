"""Each input format, cut into rows."""
