import epiuq as eq
import pytest


@pytest.mark.parametrize(
    "typed, spread, shown",
    [
        ("20%", 0.2, "20%"),
        ("20", 0.2, "20%"),
        (" 2,5 % ", 0.025, "2.5%"),
        ("300%", 1, "100%"),
        ("a lot", 0.1, "10%"),
    ],
)
def test_a_typed_spread_is_in_percent(sir, typed, spread, shown):
    explorer = eq.explore(sir, [0, 3], ["beta"], samples=16)
    _, readout = explorer.children[0].children[1].children
    readout.value = typed
    assert explorer.spreads["beta"].value == pytest.approx(spread) and readout.value == shown
