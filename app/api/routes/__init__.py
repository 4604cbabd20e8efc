"""The routes. Their docstrings are shown at /docs."""
