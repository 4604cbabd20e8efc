"""Files, known by their contents: `lines` reads one that may grow, and `whole` any other."""
