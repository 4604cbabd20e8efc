"""What the command writes: answers, progress and files."""
