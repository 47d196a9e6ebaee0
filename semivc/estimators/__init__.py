"""From a design to a fit, a file a procedure."""
