"""Drawing, a file for each kind of figure. Each takes labelled frames, and knows no fit."""
