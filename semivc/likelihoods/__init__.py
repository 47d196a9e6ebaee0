"""Response distributions, a file for each. Arrays only."""
