"""What a server and its devices both need: keys, bundles and Flower's connection."""
