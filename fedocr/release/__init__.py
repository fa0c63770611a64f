"""Pruning, quantization, attacks and the release gate."""
