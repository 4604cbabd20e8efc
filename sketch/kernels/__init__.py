"""Compiled loops. They take and return arrays, check nothing and release the GIL."""
