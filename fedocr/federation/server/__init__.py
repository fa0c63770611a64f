"""The round, and the aggregators."""
