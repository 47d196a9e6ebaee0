"""Curves by name: values, bands and tests."""
