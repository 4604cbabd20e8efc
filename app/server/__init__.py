"""The processes of the service: start-up, workers, the bundled Valkey and shutdown."""
