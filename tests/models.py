"""Small models with known answers, which several folders of tests use."""

import epiuq as eq

SIR = eq.Model.from_flows(
    [eq.Flow("S", "I", "beta*S*I/N"), eq.Flow("I", "R", "gamma*I")],
    {"beta": 0.3, "gamma": 0.1, "N": 10_000},
    {"S": "N - 10", "I": 10, "R": 0},
)
DECAY = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})


def function_of(formula, *names):
    """A model whose output y is a formula in some parameters."""
    return eq.Model({"clock": 1}, dict.fromkeys(names, 0.5), {"clock": 0}, outputs={"y": formula})
