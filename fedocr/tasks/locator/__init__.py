"""Whole frames: a locator and a recognizer, trained side by side."""
