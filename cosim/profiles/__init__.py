"""Load and solar series: read, resample, synthesise."""
