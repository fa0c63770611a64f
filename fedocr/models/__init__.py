"""The model families. Only the modules that build networks import Keras."""
