"""The paper's binary matrices, and how large they must be."""
