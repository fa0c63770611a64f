"""Differential privacy, secure aggregation, and what a site lets leave."""
