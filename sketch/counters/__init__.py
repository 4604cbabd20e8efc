"""The state of a sketch: its counters and names, how they change, and their snapshot."""
