"""Writing, resuming and reading a result folder."""
