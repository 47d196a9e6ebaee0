"""Evaluated terms to the arrays of a design, or the reason that there is none."""
