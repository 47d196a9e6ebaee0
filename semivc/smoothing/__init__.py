"""Kernels, local fits and bases. Arrays only."""
