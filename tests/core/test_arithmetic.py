"""The core's own short cuts, against the plain way in numpy or scipy."""

import numpy as np
import pytest
from scipy.special import expit

from edgeopt.core.arrays import aligned_zeros, distinct, inverse_root, invert
from edgeopt.core.counts import Total
from edgeopt.core.neighbours import Heard
from edgeopt.core.network.graph import Graph
from edgeopt.core.network.links import ActiveLinks, Links
from edgeopt.core.newton.curvature import Curvature
from edgeopt.core.objective.losses import Logistic
from edgeopt.core.requests import Arrivals


def definite(size, condition, count=3):
    turns = np.linalg.qr(np.random.default_rng(size).standard_normal((count, size, size)))[0]
    return (turns * np.geomspace(1, 1 / condition, size)) @ turns.swapaxes(1, 2)


@pytest.mark.parametrize("size", [2, 16, 17, 33, 121])
@pytest.mark.parametrize("condition", [10, 1e10])
def test_an_inverse_is_as_good_as_its_condition_allows(size, condition):
    matrices = definite(size, condition)
    assert np.abs(invert(matrices) @ matrices - np.eye(size)).max() < 1e-14 * condition
    root = inverse_root(matrices)
    assert np.abs(root @ np.linalg.cholesky(matrices) - np.eye(size)).max() < 1e-14 * condition**0.5


def test_an_indefinite_matrix_is_inverted_too_and_a_singular_one_gives_nan():
    matrices = definite(40, 10) - 0.55 * np.eye(40)
    assert inverse_root(matrices) is None
    np.testing.assert_allclose(invert(matrices), np.linalg.inv(matrices))
    assert np.isnan(invert(np.zeros((2, 40, 40)))).all()


@pytest.mark.parametrize(("least", "flat"), [(1e-3, False), (1e-11, False), (1e-15, True), (0, True)])
def test_a_flat_direction_is_found_on_either_side_of_the_short_cut(least, flat):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    curvature = Curvature((turn * np.append(np.ones(19), least)) @ turn.T)
    assert curvature.directions.flat.shape == (20, flat)
    if not flat:
        assert curvature.least() == pytest.approx(least, rel=1e-3)
        assert curvature.shortest_step(turn[:, -1]) == pytest.approx(turn[:, -1] / least, rel=1e-3)


@pytest.mark.parametrize("label", [-1.0, 1.0])
def test_the_logistic_value_and_slope_hold_at_any_score(label):
    sizes = np.append(np.geomspace(1e-9, 1e300, 200), [0, 39.9, 40.1, 700, 710])
    scores = np.append(sizes, -sizes)
    value, slope = Logistic().value_and_gradient(scores, np.full_like(scores, label))
    np.testing.assert_allclose(value, np.logaddexp(0, -label * scores), rtol=1e-14, atol=1e-300)
    np.testing.assert_allclose(slope, -label * expit(-label * scores), rtol=1e-14, atol=1e-300)


def test_a_total_counts_repeats_and_changes_alike():
    rng = np.random.default_rng(0)
    choices = [rng.random(5) < 0.5, rng.random(5) < 0.5, rng.integers(0, 9, 5)]
    total, expected = Total(5), np.zeros(5, int)
    for pick in np.repeat(rng.integers(0, 3, 30), rng.integers(1, 4, 30)):
        total.add(choices[pick])
        expected += choices[pick]
        assert total.value.tolist() == expected.tolist()


@pytest.mark.parametrize("values", [[], [3], [2.5, -1, 2.5, 0, -0.0], [[4, 1], [1, 4]]])
def test_distinct_values_are_numpys(values):
    found, expected = distinct(np.array(values)), np.unique(np.array(values))
    assert (found.tolist(), found.dtype) == (expected.tolist(), expected.dtype)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 7), (50, 32, 120)])
def test_aligned_zeros_start_on_a_cache_line(shape):
    zeros = aligned_zeros(*shape)
    assert (zeros.shape, zeros.ctypes.data % 64, zeros.any()) == (shape, 0, False)


def test_kept_weights_follow_the_links_that_count_and_the_weight_given():
    links, values = Links(Graph(3, [(0, 1), (1, 2)]), np.full(4, 0.25), range(3)), np.array([[1.0], [2], [4]])
    for counts in (np.ones(4, bool), np.array([True, True, False, False])):
        heard = Heard(ActiveLinks(links, counts), values, Arrivals(values, counts, by_node=True))
        linked = np.zeros((3, 3))
        linked[links.row, links.peer] = counts
        for weight, each in ((None, 0.25), (0.5, 0.5), (np.full(4, 2.0), 2), (None, 0.25)):
            assert heard.total(weight) == pytest.approx(each * linked @ values)
        own = 3 - values  # need not be what was sent
        assert heard.pull(own) == pytest.approx((linked @ values - linked.sum(1)[:, None] * own) / 4)
        assert heard.mixed() == pytest.approx(values + (linked - np.diag(linked.sum(1))) @ values / 4)
