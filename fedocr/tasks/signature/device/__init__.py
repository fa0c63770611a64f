"""Scans, matching and galleries, without TensorFlow."""
