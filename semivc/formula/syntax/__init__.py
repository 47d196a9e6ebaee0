"""Formula text to a spec, and back. Nothing is evaluated here."""
