"""The tables that put our results beside the paper's."""

import statistics
from collections.abc import Callable, Iterable

from suites.records import PAPER, Record
from suites.training import METHODS

from reports.cells import errors, read, seeds_of, short, table

PUBLISHED = {
    "burgers2d": [(1.359e-3, 3.611e-2), (1.292e-3, 1.305e-2), (3.878e-4, 5.403e-3, 0.636), (3.797e-4, 8.155e-3, 0.304)],
    "parabolic2d": [
        (1.115e-1, 3.694e-1),
        (8.118e-2, 2.068e-1),
        (4.338e-2, 5.618e-2, 0.643),
        (8.674e-2, 8.994e-2, 0.216),
    ],
    "fokker_planck3d": [
        (2.507e-1, 7.735e-1),
        (1.495e-2, 1.157e-1),
        (7.267e-3, 3.127e-2, 2.414),
        (9.853e-3, 3.029e-2, 1.064),
    ],
    "burgers6d": [(6.476e-3, 2.303e-1), (7.243e-4, 1.835e-2), (2.456e-4, 1.053e-2, 1.595), (4.160e-4, 1.701e-2, 0.759)],
}
"""The paper's relative L2, L∞ and GiB, in the order of METHODS."""


def over(runs: list[Record], how: Callable[[Iterable[float]], float] = statistics.median) -> Record:
    return {key: how(run[key] for run in runs) for key in ("rel_l2", "linf")}


def headline() -> str:
    rows = []
    for name in PAPER:
        runs, (l2, linf, _) = seeds_of("headline", name) + seeds_of("seeds", name), PUBLISHED[name][2]
        median = over(runs)
        rows.append(
            [
                name,
                f"{short(l2)} / {short(linf)}",
                errors(median),
                f"{runs[0]['seconds']:.0f}",
            ]
        )
    return table("Problem|The paper's PMSM|Our defaults|Seconds", rows)


def methods() -> str:
    found = read("methods")
    rows = [[name, *(short(found[f"{name}-{method}"]["rel_l2"]) for method in METHODS)] for name in PAPER]
    return table("|".join(["Problem", *METHODS]), rows)


def paper_full() -> str:
    found, rows = read("paper_full"), []
    for name in PAPER:
        pairs = ((found[f"{name}-{key}"]["rel_l2"], PUBLISHED[name][METHODS.index(key)][0]) for key in ("pinn", "pmsm"))
        on_structure = f"{found[f'{name}-pmsm']['samples_on_structure']:.0%}"
        rows.append([name, *(f"{short(ours)} ({short(theirs)})" for ours, theirs in pairs), on_structure])
    return table("Problem|PINN (the paper's)|PMSM (the paper's)|Samples on structure", rows)


TABLES = (headline, methods, paper_full)
