"""The ways in which files arrange their series. Each gives a `Recording`."""
