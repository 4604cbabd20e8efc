"""Benchmarks. Each module measures one thing and rewrites its section of benchmarks/README.md."""
