"""Reading a line of text."""
