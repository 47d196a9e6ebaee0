"""A user's frame to plain columns: labels, times, lags and the response."""
