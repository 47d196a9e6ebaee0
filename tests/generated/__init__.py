"""Random small models, and the checks that every one of them must pass."""
