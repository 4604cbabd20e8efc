"""Bytes as they arrive: decompressed, decoded and cut into lines."""
