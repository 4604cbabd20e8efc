"""From counters back to keys: Algorithm 1, and what refines its answer."""
