"""Batches, scores and adaptation of a recognizer, without TensorFlow."""
