"""The steps that an update takes between a client and the aggregator."""
