"""The slow timescale: one capacitor policy a file."""
