"""What a device does with its frames. Nothing here needs TensorFlow."""
