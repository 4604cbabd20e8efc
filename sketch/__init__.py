"""topsketch."""
