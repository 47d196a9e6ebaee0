"""The penalised mixed-model solver: REML, quasi-likelihood, Laplace and quadrature."""
