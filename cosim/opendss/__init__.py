"""The only importer of OpenDSS: load a file, describe it, be the plant."""

from importlib import import_module

from cosim.opendss._environ import pin_environ

pin_environ()
import_module("opendssdirect")
