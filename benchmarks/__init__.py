"""Benchmarks. Each module measures one thing and rewrites its section of the manual."""
