"""Sandwiches, bands and tests, and the record of a fit that they work on."""
