"""What crosses the wire, and how it is sent."""
