"""The figures of a run. A new one is a `Metric` class, listed in `_all.py`."""
