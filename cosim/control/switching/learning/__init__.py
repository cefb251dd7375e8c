"""The two deep Q-networks. Only this package imports torch."""
