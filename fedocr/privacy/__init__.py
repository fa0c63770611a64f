"""The mathematics of differential privacy: clipping, noise, accounting and the ledger."""
