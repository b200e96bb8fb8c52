"""Thinner jumps by continuation: once a piece is found with a broad viscosity, that is halved between blocks.

Steps move a shock by about its width. So they do not find a thin one, but they follow it from one twice as wide.
"""

from lightning_pmsm.control.state import Action, State

_AIM = 0.7
"""The share of the tolerance at which to stop."""
_MOST_HALVINGS = 12
_MOST_BLOCKS = {False: 3, True: 8}
"""For one viscosity, by whether the tolerance is still missed."""
_LEAST_GAIN = 1.15
"""If a halving gains less, the smoothing error is mostly inherited."""


def sharpening(state: State, own: float, smoothing: float, tolerance: float) -> Action | None:
    """What should follow a block that leaves a piece with these errors, its network's and its viscosity's."""
    if own + smoothing <= _AIM * tolerance:
        return None
    followed = _LEAST_GAIN * smoothing < state.broader_error
    if followed and smoothing > own and state.halvings < _MOST_HALVINGS:
        return Action.SHARPEN
    patient = state.blocks_since_halving < _MOST_BLOCKS[own + smoothing > tolerance]
    return Action.CONTINUE if state.halvings and patient else None
