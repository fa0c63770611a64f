"""The signature network, in Keras."""
