"""What is doubtful about a fit, and the residuals that show it."""
