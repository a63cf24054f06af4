"""``python -m crcmodels``: PCIV and fixed-effects IV on a simulated panel."""

import argparse

from crcmodels import PCIV, TSLS, __version__, compare
from crcmodels.datasets import simulate_gasoline


def main() -> None:
    """Print the demonstration."""
    parser = argparse.ArgumentParser("python -m crcmodels", description=__doc__)
    parser.add_argument("--version", action="version", version=__version__)
    parser.parse_args()

    panel = simulate_gasoline()
    pciv = PCIV.from_formula(panel.formula, panel.data).fit()
    feiv = TSLS.from_formula(panel.formula, panel.data).fit(debiased=True)
    truth = f"{panel.truth['logprice']:.3f}"
    table = compare(
        {"Fixed-effects IV": feiv, "PCIV": pciv},
        keep="logprice",
        stars=False,
        stats=[],
        rows={"True average": [truth, truth]},
        notes="In this simulation, states with more elastic demand change their tax more. "
        "Fixed-effects IV gives them more weight; PCIV weights all states equally.",
    )
    print(f"{panel.description}. The true average elasticity is {truth}.", pciv, table, sep="\n\n")


if __name__ == "__main__":
    main()
