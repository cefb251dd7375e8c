"""One run: read the inputs, assemble, checkpoint, export a slot."""
