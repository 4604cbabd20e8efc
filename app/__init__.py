"""The service and the command. Nothing here is a public Python interface."""
