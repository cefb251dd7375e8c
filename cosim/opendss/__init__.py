"""The only importer of OpenDSS: load a file, describe it, be the plant."""
