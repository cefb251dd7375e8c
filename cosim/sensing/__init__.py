"""What a controller is told: delay, noise, coverage, a wrong model."""
