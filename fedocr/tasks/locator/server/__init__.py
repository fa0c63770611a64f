"""What the server does for a task of whole frames."""
