"""A model as one C99 file. The code is in `kernels/`, and Python adds the numbers."""
