"""Bias, spread, mean standard error and 95% coverage on simulated data, as Markdown tables.

Run ``python -m benchmarks.coverage [STUDY ...]``. Draw d of every design has seed d.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks import designs, published


@dataclass(frozen=True)
class Design:
    label: str
    simulate: Callable[..., designs.Outcomes]
    arguments: tuple[Any, ...]
    published: Sequence[tuple[float, ...]] = ()
    share_of_draws: float = 1

    def lines(self, draws: int) -> list[str]:
        seeds = range(max(round(draws * self.share_of_draws), 2))
        runs = Parallel(-1)(delayed(self.simulate)(seed, *self.arguments) for seed in seeds)
        lines = []
        for j, name in enumerate(runs[0]):
            errors, std_errors, covered, warned = np.array([run[name] for run in runs], float).T
            refused = int(np.isnan(errors).sum())
            cells = [
                "" if j else self.label + (f" ({len(seeds)} draws)" * (len(seeds) != draws)),
                name + (f" ({refused} refused)" if refused else ""),
                *(
                    f"{x:z.3f}"
                    for x in (np.nanmean(errors), np.nanstd(errors), np.nanmean(std_errors))
                ),
                f"{np.nanmean(covered):.1%}",
                f"{warned.mean():.0%}".replace("nan%", ""),
            ]
            if self.published:
                bias, spread, *coverage = self.published[j]
                cells.append(
                    f"{bias:z.3f} ({spread:.3f})" + "".join(f", {c:.1%}" for c in coverage)
                )
            lines.append("| " + " | ".join(cells) + " |")
        return lines


_ALL = ("analytic", "jackknife", "bootstrap", "bates-kim")
STUDIES = {
    "bates-kim": [
        Design(f"{n} × {t}, {'' if c else 'un'}correlated", designs.bates_kim, (n, t, c), figures)
        for (n, t, c), figures in published.BATES_KIM.items()
    ],
    "masten-torgovitsky": [
        Design(f"γ = {g:g}, N = {n:,}", designs.masten_torgovitsky, (g, n), [*zip(*f, strict=True)])
        for (g, n), f in published.MASTEN_TORGOVITSKY.items()
    ],
    "states": [
        Design("Unequal slopes, 51 × 120", designs.state_panel, (51, 120, *_ALL)),
        Design("Dominant period effects, 51 × 43", designs.persistent_panel, (51, 43, 0.3, *_ALL)),
    ],
    "pciv-limits": [
        *(
            Design(f"{n} states × 43", designs.persistent_panel, (n, 43, 0.6, *_ALL[:2]))
            for n in (5, 10, 15, 20, 30)
        ),
        *(
            Design(f"{n} states × 43, small tax changes", designs.persistent_panel, (n, 43, sd))
            for n, sd in [(51, 0.1), (500, 0.2)]
        ),
        *(
            Design(
                f"{n:,} × {t}, {k} instrument{'s' * (k > 1)}",
                designs.first_stage_strength,
                (n, t, 0, k),
            )
            for n, t, k in [(50, 6, 1), (2000, 10, 1), (2000, 20, 1), (2000, 60, 1), (500, 30, 6)]
        ),
        *(
            Design(f"100 × 40, instrument noise {s}", designs.first_stage_strength, (100, 40, s, 1))
            for s in (0, 1, 2.5)
        ),
    ],
    "icrc": [
        *(Design(f"{n:,} × 2", designs.short_panel, (n, 2)) for n in (100, 500)),
        *(Design(f"{n:,} × 2", designs.short_panel, (n, 2, "plug-in")) for n in (2000, 20_000)),
        Design("2,000 × 3", designs.short_panel, (2000, 3, "trim 4%")),
        *(Design(f"{n:,} × 5", designs.short_panel, (n, 5)) for n in (20, 2000)),
    ],
    "gcrc": [
        Design(f"γ = {g:g}, N = {n:,}, {r}", designs.cross_section, (g, n, r, c), (), share)
        for g, n, r, c, share in [
            (0, 250, "cells", "analytic", 1),
            (0, 1000, "cells", "analytic", 1),
            (0, 5000, "cells", "analytic", 1),
            (0.4, 1000, "cells", "analytic", 1),
            (0.4, 1000, "quantile", "analytic", 1),
            (0.4, 5000, "cells", "analytic", 1),
            (0, 1000, "cells", "bootstrap", 0.4),
            (0.4, 1000, "cells", "bootstrap", 0.4),
        ]
    ],
    "lee": [Design(f"N = {n:,}", designs.several_lates, (n,)) for n in (1000, 2000, 5000)],
    "hausman": [
        Design(f"{n} states, bias={bias:g}", designs.hausman, (n, bias))
        for n, bias in [(20, 0), (51, 0), (200, 0), (51, 0.25), (51, 0.5), (51, 1)]
    ],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"among {', '.join(STUDIES)}")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is called {unknown.pop()}; choose from {', '.join(STUDIES)}")
    for name in options.studies or STUDIES:
        header = ["Design", "Estimator", "Bias", "Spread", "Mean s.e.", "Coverage", "Warned"]
        header += ["Published"] * bool(STUDIES[name][0].published)
        print(
            f"\n## {name}\n\n| {' | '.join(header)} |\n| --- | --- |{' --: |' * (len(header) - 2)}"
        )
        for design in STUDIES[name]:
            print(*design.lines(options.draws), sep="\n", flush=True)


if __name__ == "__main__":
    main()
