"""Hamming OCR (Li et al., 2020) and EMU (Li et al., 2022): one network, with a choice of heads."""
