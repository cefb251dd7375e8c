"""From bytes to a table: its cells, its header, and the numbers and times in its columns."""
