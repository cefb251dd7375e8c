"""The types that every part shares, the errors and the limits."""
