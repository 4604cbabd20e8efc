"""The HTTP service: a supervisor, its workers, and the routes that they answer."""
