"""`replay` judges many samples at once. A shield that is stepped by hand must see the same."""

import numpy as np
import pytest

from data import carts
from safeshield_agents import replay


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize("observer", ["membership", "zonotope", "luenberger", "ekf"])
def test_a_replay_equals_a_shield_that_is_asked_sample_by_sample(observer, monkeypatch):
    monkeypatch.setattr("safeshield_agents.data.replaying.watching._BATCH", 64)
    shield = carts.shield(carts.known().system, observer=observer)
    episode = carts.episode(0, steps=200)
    episode["inputs"][80:] = 4  # towards the wall, against the model
    first = replay(shield, episode)
    offsets = np.random.default_rng(0).uniform(-1.1, 1.1, (201, 2))
    episode["states"] = first.estimates + offsets * first.half_widths
    episode["states"][::7, 1] = np.nan
    result = replay(shield, episode)

    shield.reset()
    sent = None
    for row, (state, wanted, reading) in enumerate(zip(*episode.values(), strict=True)):
        assert shield.observe(reading, applied=sent).tolist() == result.estimates[row].tolist()
        assert shield.error_set.half_widths == pytest.approx(result.half_widths[row], rel=1e-12)
        assert shield.error_set.contains(state[~np.isnan(state)]) != result.outside[row]
        decision, sent = shield.filter(wanted), wanted
        assert (decision.status, decision.intervened) == (result.status[row], result.intervened[row])
    assert result.intervened.any()
    assert (result.outside & (np.abs(offsets) < 1).all(axis=1)).any()  # within the box, outside the set
    assert not result.outside.all()
