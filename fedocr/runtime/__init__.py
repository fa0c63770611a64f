"""What a device needs to read and to learn. Nothing here imports TensorFlow."""
