"""Bias, spread, mean standard error and 95% coverage on simulated data, as Markdown tables.

Run ``python -m benchmarks.coverage [STUDY ...]``. Draw d of every design has seed d.
"""

import argparse

from benchmarks.studies import gcrc, icrc, pciv, tsls, unit_slopes

STUDIES = pciv.STUDIES | unit_slopes.STUDIES | icrc.STUDIES | gcrc.STUDIES | tsls.STUDIES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"among {', '.join(STUDIES)}")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is called {unknown.pop()}; choose from {', '.join(STUDIES)}")
    for name in options.studies or STUDIES:
        header = STUDIES[name][0].header
        print(
            f"\n## {name}\n\n| {' | '.join(header)} |\n| --- | --- |{' --: |' * (len(header) - 2)}"
        )
        for design in STUDIES[name]:
            print(*design.lines(options.draws), sep="\n", flush=True)


if __name__ == "__main__":
    main()
