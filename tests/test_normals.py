import numba
import numpy as np
import pytest
from epiuq.compiled.formula import LANES
from epiuq.compiled.normals import EDGES, fill_normals, next_bits, seed_streams
from scipy import stats


@numba.njit
def _fill(state, out):
    for row in out:
        fill_normals(state, 1.0, False, row)


@pytest.fixture(scope="module")
def draws():
    out = np.empty((400_000, LANES))
    _fill(seed_streams(np.random.default_rng(1), 1)[0], out)
    return out


def fit_to_normal(values):
    edges = np.concatenate([[-np.inf], np.linspace(-4.8, 4.8, 193), [np.inf]])
    return stats.chisquare(
        np.histogram(values, edges)[0], np.diff(stats.norm.cdf(edges)) * values.size
    ).pvalue


def test_bits_are_those_of_the_reference_xoshiro256plusplus():
    state = np.repeat(np.array([1, 2, 3, 4, 0], np.uint64), LANES)
    expected = [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205]
    assert [next_bits(state, 5) for _ in expected] == expected


def test_layers_have_equal_areas():
    areas = EDGES[1:-1] * np.diff(np.exp(-(EDGES[1:] ** 2) / 2))
    assert areas == pytest.approx(EDGES[0] * np.exp(-(EDGES[1] ** 2) / 2), rel=1e-9)


def test_the_distribution_is_normal(draws):
    assert fit_to_normal(draws) > 0.001
    assert fit_to_normal(1.002 * draws) < 1e-6


def test_the_tail_beyond_the_ziggurat(draws):
    tail = np.abs(draws[np.abs(draws) > EDGES[1]])
    assert stats.binomtest(len(tail), draws.size, 2 * stats.norm.sf(EDGES[1])).pvalue > 0.001
    assert stats.kstest(tail, stats.truncnorm(EDGES[1], np.inf).cdf).pvalue > 0.001


@pytest.mark.parametrize("power", [1, 2])
def test_streams_are_independent_of_each_other_and_of_their_past(draws, power):
    columns = np.hstack([draws[1:], draws[:-1]]) ** power
    scores = np.corrcoef(columns.T)[np.triu_indices(2 * LANES, 1)] * np.sqrt(len(columns))
    assert np.abs(scores).max() < 5 and scores.std() == pytest.approx(1, abs=0.05)
