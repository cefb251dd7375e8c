"""Figures and the HTML page, made from a result folder alone."""
