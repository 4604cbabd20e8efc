"""Users' keys, deltas and times, checked and encoded as one `Batch`."""
