"""What the summary, the tables and the figures show."""
