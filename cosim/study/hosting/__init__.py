"""How much new solar or load each bus can take."""
