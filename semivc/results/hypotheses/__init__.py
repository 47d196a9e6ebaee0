"""Tests of the constants, and comparisons of models."""
