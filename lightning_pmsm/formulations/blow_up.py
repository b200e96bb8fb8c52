"""A blow-up in a run that marches through time: when it ends the run, and what the verdict says of it."""

import math
from collections.abc import Sequence
from typing import cast

import torch

from lightning_pmsm.analysis.blow_up import BlowUp, blow_up_of
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square, variation
from lightning_pmsm.estimation.verdict import Cause, Check
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.networks.piecewise import Piecewise

_KNOWN = 0.01
"""A field shows how it grows as long as its error is below this share of its variation so far."""
_MARGIN = 2.0
"""A blow-up is sure to come within the time if it is so many of its errors before the end."""


def blow_up_in(part: Part, networks: Piecewise, measured: Sequence[Measurement]) -> BlowUp | None:
    """Look for one that may come within the time. There is none if grids or a viscosity have got past it."""
    problem = part.problem
    if part.smoothing.shock_width or part.pilot.sees_all:
        return None
    start, end = cast(Span, problem.span)
    slabs, until = [slab for piece in measured for slab in piece.slabs], [start] * len(problem.real_fields)
    for k, slab in enumerate(slabs, 1):
        sizes, errors = variation(slabs[:k]), map(max, slab.error, root_mean_square(slabs[:k]))
        known = (error <= _KNOWN * size for error, size in zip(errors, sizes, strict=True))
        until = [cast(Span, slab.span)[1] if is_known else t for t, is_known in zip(until, known, strict=False)]
    with torch.device("cpu"):
        found = blow_up_of(problem, networks, until)
    return found if found and found.instant - found.error <= end else None


def ends_the_run(part: Part, networks: Piecewise, measured: Sequence[Measurement]) -> bool:
    """Tell whether the pieces so far show that the solution does not exist up to the end."""
    found = blow_up_in(part, networks, measured)
    return found is not None and found.instant + _MARGIN * found.error < cast(Span, part.problem.span)[1]


def blow_up_check(part: Part, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
    """Name a blow-up as the cause of a large error, with its time as the user counts it."""
    if (found := blow_up_in(part, networks, measured)) is None:
        return Check()
    problem, time = part.problem, part.problem.direction * found.instant + 0.0
    place = f", near {in_words(dict(zip(problem.box.names, found.position, strict=True)))}" if found.position else ""
    decimals = max(1 - math.floor(math.log10(found.error)), 0)
    when = f"t = {time:.{decimals}f} ± {found.error:.{decimals}f}"
    words = f"the solution blows up at {when}: {found.field} or its slope becomes infinite{place}"
    advice = ["a time that ends before that", "adding the term that limits the growth"]
    return Check({"blow_up_time": time}, cause=Cause(words, advice))
