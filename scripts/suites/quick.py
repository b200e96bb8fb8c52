"""The cases of `make bench`. Between them they reach every formulation, enrichment and kind of smoothing."""

from suites.training import MATCHED

ALONE = "pilot=false"
"""A pilot would do the work of what these cases are there to check."""


def _file(name: str, *settings: str) -> tuple[str, ...]:
    return (f"scripts/problems/{name}.yaml", *settings)


_LORENZ = _file("densities/lorenz96", "problem.parameters.N=5", "problem.name=lorenz96_5d")
CASES = {
    "front": ("problem=burgers2d",),
    "peak": ("problem=parabolic2d", "tolerance=1e-3"),
    "front6d": ("problem=burgers6d", "tolerance=1e-5"),
    "windows": ("problem=periodic_pulse", "method=wr_pmsm", "tolerance=1e-4", ALONE),
    "paper": ("experiment=paper_parabolic2d", "method=pmsm", *MATCHED),
    "pieces": _file("hard/weld", "tolerance=1e-3", ALONE),
    "ode": _file("hard/epidemic", "tolerance=1e-5", ALONE),
    "interface": _file("jumps/copper_on_iron", "tolerance=1e-4", ALONE),
    "terminal": _file("jumps/call_option", "tolerance=1e-5", ALONE),
    "shock": _file("jumps/inviscid_burgers"),
    "system_of_shocks": _file("jumps/dam_break"),
    "gaussian": _file("densities/springs", "problem.parameters.N=3", "problem.name=springs6d"),
    "density": (*_LORENZ, "tolerance=3e-3", ALONE),
    "characteristics": _LORENZ,
    "layers": _file("shapes/boundary_layer", "tolerance=1e-4", ALONE),
    "corner": _file("shapes/corner", "tolerance=1e-5"),
    "cusp": _file("steady/dead_core", "tolerance=1e-3", ALONE),
    "moving_wall": _file("shapes/swelling_rod", "tolerance=1e-4"),
    "pilot": _file("unseen_stiff/stent"),
    "guided": ("problem=heat_robin",),
    "ranges": _file("ranges/breakthrough"),
    "far_walls": _file("open/spreading_pulse", "tolerance=1e-4", ALONE),
    "paths": _file("open/quadratic_cost", "tolerance=1e-5"),
    "steered_noise": _file("control/merton"),
    "closed_loop": _file("control/followers", "problem.parameters.N=2", "problem.name=followers3", "tolerance=1e-2"),
    "learned_sums": _file("control/ridges", "tolerance=2e-2"),
    "kernel": _file("notation/flock"),
    "contact": _file("notation/days_infected"),
    "centre": _file("notation/cooling_ball", ALONE),
    "beam": _file("steady/timoshenko_beam"),
    "spot": _file("engineering/laser_track", "tolerance=3e-3"),
    "free_end": _file("coupled/oxide", ALONE),
    "events": _file("coupled/polder"),
    "two_way": _file("coupled/fishery", "tolerance=3e-3", ALONE),
    "modes": _file("modes/chladni", "tolerance=1e-5"),
    "mode_ranges": _file("modes/mathieu"),
    "ground_state": _file("modes/two_electrons", "tolerance=3e-4"),
    "fit": _file("fits/front_from_data"),
}
"""By name, the words of each after `pmsm train`."""
