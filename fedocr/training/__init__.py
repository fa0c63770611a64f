"""Local training, the server's warm start, and export to LiteRT."""
