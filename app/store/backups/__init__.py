"""Back-ups: the file, and how sketches get into it and out of it."""
