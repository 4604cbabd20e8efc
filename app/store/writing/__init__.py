"""Writes into a shard's log, and the log into checkpoints."""
