"""What every layer stands on: specs, images, seeds, errors and files."""
