"""Standard errors: sandwiches, the bootstrap and degrees of freedom."""
