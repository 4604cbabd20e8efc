"""JSON in all its shapes, parsed by msgspec."""
