"""The line generator."""
