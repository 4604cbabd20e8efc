"""From rows to a batch of updates."""
