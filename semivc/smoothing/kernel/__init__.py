"""Kernels, and local fits by least squares and by likelihood."""
