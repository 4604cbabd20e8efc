"""From bytes to records. A format is told which columns to read, but not what they are for."""
