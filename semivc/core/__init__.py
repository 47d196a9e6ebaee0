"""Records and numerical tools that every layer shares."""
