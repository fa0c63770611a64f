"""Runs on one machine or a cluster: splits, faults, leakage, engines and sweeps."""
