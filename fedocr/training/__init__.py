"""The training loop that every task shares, its schedule and its state."""
