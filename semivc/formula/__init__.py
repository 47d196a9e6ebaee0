"""From formula text to a spec, and from a frame to a design."""
