"""Settings for privacy. Every command imports this module, so it stays light."""

from fedocr.options import Options


class PrivacyOptions(Options):
    """For simulated and real federations."""


class AdversaryOptions(Options):
    """For simulations only."""
