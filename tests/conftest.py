import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of public feeders, tables and measured profiles."""
    folder = os.environ.get("COSIM_REFERENCE_DATA")
    if not folder:
        pytest.skip("COSIM_REFERENCE_DATA is not set")
    return Path(folder).resolve()
