"""Describing the circuit that the engine holds, as arrays."""
