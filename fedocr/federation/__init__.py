"""The Flower apps, the round, strategies, the local engine and checkpoints."""
