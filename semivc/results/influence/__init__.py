"""How far leaving out each cluster moves the constants and the curves."""
