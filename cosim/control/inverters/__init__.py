"""The fast timescale: one inverter controller a file."""
