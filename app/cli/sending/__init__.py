"""What `topsketch send` needs: the sketch that it feeds, and inputs with a position."""
