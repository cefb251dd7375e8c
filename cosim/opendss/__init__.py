"""The only importer of OpenDSS: vet a script, describe its circuit, and step it."""

from importlib import import_module

from cosim.opendss._environ import pin_environ

pin_environ()
import_module("opendssdirect")
