"""Membership and extent of the sets, against their geometry."""

import numpy as np
import pytest

from safeshield import sets

HEXAGON = sets.Zonotope([1, 1], [[1, 0, 1], [0, 1, 1]])


def test_a_zonotope_holds_what_lies_within_its_faces():
    for point in np.random.default_rng(0).uniform(-2.2, 2.2, (200, 2)):
        assert HEXAGON.contains(point + 1) == (max(*np.abs(point), abs(point[0] - point[1])) <= 2)


def test_an_ellipsoid_holds_what_meets_its_quadratic_form():
    shape = np.array([[2.0, 1.2], [1.2, 1.0]])
    ellipse = sets.Ellipsoid([0, 0], np.linalg.cholesky(shape))
    assert ellipse.half_widths == pytest.approx(np.sqrt([2, 1]))
    for point in np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2)):
        assert ellipse.contains(point) == (point @ np.linalg.solve(shape, point) <= 1)


def test_a_ball_leaves_out_the_corner_of_its_box():
    assert [region.contains([0.8, 0.8]) for region in (sets.Box([0, 0], 1), sets.Ball([0, 0], 1))] == [
        True,
        False,
    ]


def test_a_flat_set_holds_only_its_own_line():
    line = sets.Zonotope([0, 0], [[1], [1]])
    assert [line.contains(point) for point in ([0.5, 0.5], [0.5, 0.4])] == [True, False]


def test_the_outline_of_a_zonotope_is_its_vertices():
    assert set(map(tuple, HEXAGON.outline())) == {(3, 3), (1, 3), (-1, 1), (-1, -1), (1, -1), (3, 1)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sets.Box([0, 0], -1), "half_widths must be at least 0"),
        (lambda: sets.Ball([0, np.nan], 1), "center must be finite"),
        (lambda: sets.Zonotope([0, 0], [1, 1]), "generators must have 2 rows"),
        (lambda: HEXAGON.contains([0, 0, 0]), "state has 3 entries"),
    ],
)
def test_a_bad_set_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
