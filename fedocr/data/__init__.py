"""Label formats, image decoding, the line generator, augmentation and client splits."""
