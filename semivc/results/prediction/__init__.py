"""Fitted values, predictions and their intervals."""
