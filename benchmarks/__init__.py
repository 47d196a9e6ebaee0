"""Monte Carlo studies and speed benchmarks. Run them from the top of the checkout."""
