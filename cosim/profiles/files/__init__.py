"""A profile file becomes named, typed series, and then series are chosen. `_reader` has the steps.

`tables` finds cells, numbers and times. `layouts` makes a `Recording` of them.
"""
