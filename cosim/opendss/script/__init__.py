"""Vetting a user's DSS files into one list of commands."""
