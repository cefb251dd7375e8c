"""Test two-timescale voltage control on OpenDSS distribution feeders."""
