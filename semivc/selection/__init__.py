"""Which varying coefficients are constant: criteria and searches."""
