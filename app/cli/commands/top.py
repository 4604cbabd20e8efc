"""`topsketch top`."""

from app.cli.questions import ask as run

__all__ = ["run"]
