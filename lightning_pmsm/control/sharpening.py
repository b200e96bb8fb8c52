"""Thinner jumps by continuation: once a piece is found with a broad smoothing, that is halved between blocks.

Steps move a shock by about its width. So they do not find a thin one, but they follow it from one twice as wide.
"""

from lightning_pmsm.control.state import Action, State

_AIM = 0.9
"""Halving stops at this share of the tolerance."""
_LEAST_GAIN = 1.15
"""If a halving gains less, the smoothing error is mostly inherited."""
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 16
"""The network gets so many blocks to follow a halving, and more while the tolerance is missed."""


def sharpening(state: State, own: float, smoothing: float, tolerance: float, can_grow: bool) -> Action | None:
    """Tell what should follow a block that leaves these errors, the network's own and that of the smoothing."""
    if own + smoothing <= _AIM * tolerance:
        return None
    followed = _LEAST_GAIN * smoothing < state.broader_error
    if followed and smoothing > own:
        return Action.SHARPEN
    blocks, missed = state.blocks_since_halving, own + smoothing > tolerance
    if not state.halvings or blocks >= (_MOST_BLOCKS if missed else _FEWEST_BLOCKS):
        return None
    return Action.GROW if can_grow and missed and blocks >= _FEWEST_BLOCKS else Action.CONTINUE
