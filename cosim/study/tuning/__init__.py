"""Settings for the controls that a feeder already has."""
