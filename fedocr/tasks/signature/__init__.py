"""Signature verification: scans become unit vectors, and a writer's lie close together."""
