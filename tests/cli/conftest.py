import math

import pytest

from jaxdelay.cli import status


@pytest.fixture(autouse=True)
def without_progress(monkeypatch):
    """What a command prints must not depend on how busy the machine is."""
    monkeypatch.setattr(status, "QUIET_SECONDS", math.inf)
