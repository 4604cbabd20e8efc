"""From records to a batch of updates, whatever format they came in."""
