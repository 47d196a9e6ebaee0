"""What a Cox fit says of survival, and its residuals."""
