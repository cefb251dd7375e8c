"""From a file to named, typed series."""
