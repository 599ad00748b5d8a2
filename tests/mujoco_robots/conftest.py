import pytest

from safeshield.mujoco import declaring, integration, probe


@pytest.fixture
def short_flights(monkeypatch):
    """For tests that do not rest on the measured error."""
    monkeypatch.setattr(integration, "_STEPS", 40)
    monkeypatch.setattr(declaring, "_MEASURED", {})
    monkeypatch.setattr(probe, "_RESETS", 40)
