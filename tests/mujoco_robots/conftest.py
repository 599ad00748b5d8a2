import pytest

from safeshield.mujoco import integration, probe


@pytest.fixture
def short_flights(monkeypatch):
    """For tests that do not rest on the measured error."""
    monkeypatch.setattr(integration, "_STEPS", 40)
    monkeypatch.setattr(probe, "_RESETS", 40)
