"""Choosing a recognizer for the labels, and training it on generated lines."""
