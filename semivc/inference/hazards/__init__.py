"""What follows a Cox fit: survival curves and concordance."""
