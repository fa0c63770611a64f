"""A run's privacy settings: what cannot be combined, and defaults that suit noise."""
