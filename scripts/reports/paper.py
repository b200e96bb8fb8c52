"""The tables that put our results beside the paper's."""

import statistics
from collections.abc import Callable, Iterable

from suites.records import PAPER, Record
from suites.training import METHODS

from reports.cells import errors, read, seeds_of, short, table

_FULL_RUNS = {
    "pinn": "PINN",
    "pmsm": "PMSM",
    "corrected": "PMSM with our corrector",
    "pinn-gauss_newton": "PINN with Gauss-Newton",
    "pmsm-gauss_newton": "PMSM with Gauss-Newton",
}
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
                f"{l2 / median['rel_l2']:,.0f} / {linf / median['linf']:,.0f}",
                errors(over(runs, max)),
                f"{runs[0]['seconds']:.0f}",
                f"{max(run['peak_memory_gib'] for run in runs):.2f}",
                f"{min(run['samples_on_structure'] for run in runs):.0%}",
            ]
        )
    return table("Problem|Paper's PMSM|Median|Times lower|Worst seed|Seconds|GiB|Samples on structure", rows)


def methods() -> str:
    found, rows = read("methods"), []
    for name in PAPER:
        for method, (l2, linf, *memory) in zip(METHODS, PUBLISHED[name], strict=True):
            run = found[f"{name}-{method}"]
            ours = [
                errors(run),
                f"{run['training_seconds']:.0f}",
                f"{run['peak_memory_gib']:.2f}",
                f"{run['samples_on_structure']:.0%}",
            ]
            rows.append(
                [
                    name * (method == METHODS[0]),
                    method,
                    *ours,
                    f"{short(l2)} / {short(linf)}",
                    "".join(f"{m:.2f}" for m in memory),
                ]
            )
    return table("Problem|Method|Error|Seconds|GiB|Samples on structure|Paper's error|Paper's GiB", rows)


def paper_full() -> str:
    found, rows = read("paper_full"), []
    for name in PAPER:
        for key, label in _FULL_RUNS.items():
            if run := found.get(f"{name}-{key}"):
                theirs = " / ".join(map(short, PUBLISHED[name][METHODS.index(key)][:2])) if key in METHODS else ""
                rows.append([name * (key == "pinn"), label, errors(run), theirs, f"{run['samples_on_structure']:.0%}"])
    return table("Problem|Method|Error|The paper's|Samples on structure", rows)


TABLES = (headline, methods, paper_full)
