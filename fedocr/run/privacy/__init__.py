"""A run's privacy settings: their defaults, the warnings before it, and its summary."""
