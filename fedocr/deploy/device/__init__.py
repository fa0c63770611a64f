"""A real site: its connection, its lines, its owner's policy and its audit log."""
