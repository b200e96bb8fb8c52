"""A picture of a solution in a notebook, with sliders for the time and the ranges."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.results.figures.drawing import DPI

_STEPS = 100


def with_sliders(axes: Sequence[Axis], first: Sequence[float], draw: Callable[[dict[str, float]], Figure]) -> Any:
    """Return a box of widgets: a slider for each axis, and below them what `draw` makes of their values."""
    try:
        import ipywidgets
    except ImportError:
        raise InputError("explore needs ipywidgets: pip install ipywidgets") from None
    sliders, picture = [], ipywidgets.Image(format="png")
    for axis, value in zip(axes, first, strict=True):
        kind, scaled = (ipywidgets.FloatLogSlider, math.log10) if axis.logarithmic else (ipywidgets.FloatSlider, float)
        lower, upper = scaled(axis.lower), scaled(axis.upper)
        looks = {"description": axis.name, "readout_format": ".4g", "continuous_update": False}
        sliders.append(kind(value=value, min=lower, max=upper, step=(upper - lower) / _STEPS, **looks))

    def redraw(_: object = None) -> None:
        values = {axis.name: min(max(s.value, axis.lower), axis.upper) for axis, s in zip(axes, sliders, strict=True)}
        draw(values).savefig(image := io.BytesIO(), format="png", dpi=DPI)
        picture.value = image.getvalue()

    for slider in sliders:
        slider.observe(redraw, "value")
    redraw()
    return ipywidgets.VBox([*sliders, picture])
