import numpy as np
import pytest
from epiuq.engine import BLOCK, STRIDE, Formula, Program, aligned, jit
from epiuq.engine.blocks import seed_block
from epiuq.engine.codegen import elementary
from epiuq.engine.jumps.variates import POISSON_TRIALS, draw_binomials, draw_gammas, new_variates
from scipy import stats


@jit
def fill(variates, key, sizes, chances, drawn):
    seed_block(key, 0, BLOCK, variates.words)
    for row in drawn:
        if chances.size:
            draw_binomials(variates, sizes, chances, BLOCK, row)
        else:
            draw_gammas(variates, sizes, BLOCK, row)


def draws(sizes, chances=()):
    """Return a million draws, with a column for each lane."""
    drawn = np.zeros((4000, BLOCK))
    chances = np.resize(np.array(chances, float), BLOCK if np.size(chances) else 0)
    fill(new_variates(), np.uint64(1), np.resize(np.array(sizes, float), BLOCK), chances, drawn)
    return drawn


def p_value(drawn, distribution):
    edges = np.unique(distribution.ppf(np.linspace(1e-5, 1 - 1e-5, 200)))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * drawn.size
    found = np.bincount(np.searchsorted(edges, drawn.ravel()), minlength=len(expected))
    return stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (7, 0.1),
        (20, 0.5),
        (21, 0.5),
        (200, 0.049),
        (200, 0.051),
        (500, 0.2),
        (1e12, 3e-11),
        (1e12, 0.4),
    ],
)
def test_binomials_have_their_distribution(n, p):
    drawn = draws(n, p)
    assert p_value(drawn, stats.binom(int(n), p)) > 1e-3
    assert p_value(drawn, stats.binom(int(n), 1.02 * p)) < 1e-3


@pytest.mark.parametrize("mean", [0.2, 9.9, 10.1, 25, 1e9])
def test_a_binomial_of_very_many_trials_is_poisson(mean):
    drawn = draws(POISSON_TRIALS, mean / POISSON_TRIALS)
    assert p_value(drawn, stats.poisson(mean)) > 1e-3
    assert p_value(drawn, stats.poisson(1.02 * mean)) < 1e-3


def test_each_lane_keeps_its_own_parameters_and_is_independent_of_the_others():
    sizes, chances = [0, 5, 300, 40], [0.3, 0.4, 0.2, 0.2]
    drawn = draws(sizes, chances)
    assert not drawn[:, ::4].any()
    for lane in (1, 2, 3):
        assert p_value(drawn[:, lane::4], stats.binom(sizes[lane], chances[lane])) > 1e-3
    correlations = np.corrcoef(drawn[:, drawn.any(axis=0)].T)
    assert np.abs(np.triu(correlations, 1)).max() < 5 / np.sqrt(len(drawn))


@pytest.mark.parametrize("shape", [0.05, 0.35, 1, 7, 1e6, 1e18])
def test_gamma_variates_have_their_distribution(shape):
    drawn = draws(shape)
    exact = stats.gamma(shape, scale=1 / shape) if shape < 1e12 else stats.norm(1, shape**-0.5)
    assert p_value(drawn, exact) > 1e-3
    assert p_value(1.02 * drawn + 1e-6, exact) < 1e-3


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("log1p", np.append(np.geomspace(1e-40, 1e30, 200), -np.geomspace(1e-20, 0.999, 64))),
        ("expm1", np.geomspace(1e-40, 30, STRIDE)),
        ("exp", np.linspace(-30, 30, STRIDE)),
    ],
)
def test_the_vector_functions_are_numpys(name, x):
    program = Program()
    function = Formula(program, [getattr(elementary, name)(*program.rows("state", 1))])
    rows = aligned(1, STRIDE)
    rows[0] = x
    function.code(STRIDE)((0.0,), rows, rows, rows)
    assert rows[0] == pytest.approx(getattr(np, name)(x), rel=1e-14, abs=0)
