"""From a shard's checkpoint and log to a sketch in a worker's memory."""
