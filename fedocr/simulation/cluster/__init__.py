"""The Ray engine: simulated clients on Flower's ClientApp actors, here or on a cluster."""
