"""A formula's expressions, evaluated on columns and remembered for new data."""
