"""Stepping the circuit in OpenDSS, slot by slot."""
