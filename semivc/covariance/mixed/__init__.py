"""Random effects: their covariance, its factorisations, and REML."""
