"""The runs, pictures and entries of docs/gallery.md."""

from typing import NamedTuple

from PIL import Image
from references.engineering import FINE_LEVELS
from references.unbounded import REFERENCES

from lightning_pmsm.results.folder import RunFolder
from suites.coupled import against_pybamm
from suites.records import ROOT, Record, Records, has, script
from suites.unbounded import scored

PAGE, IMAGES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "images" / "gallery"
_COLOURS = 128
_NEEDS = dict.fromkeys(FINE_LEVELS, "skfem") | {"pursuit": "hj_reachability", "battery": "pybamm"}
"""The packages that compute some of the references."""


class Entry(NamedTuple):
    title: str
    shows: str
    """What a reader may look for in its file."""
    file: str
    words: tuple[str, ...] = ()
    figure: str = "solution"


def _file(name: str) -> str:
    return f"scripts/problems/{name}.yaml"


ENTRIES = {
    "burgers2d": Entry("A viscous front", "The samples ride it.", "conf/problem/burgers2d.yaml", (), "samples"),
    "weld": Entry("An arc crosses a plate", "A moving source, and insulated walls.", _file("hard/weld")),
    "copper_on_iron": Entry("Two metals", "An interface, and a sudden wall.", _file("jumps/copper_on_iron")),
    "flame": Entry("A flame", "A stiff system.", _file("unseen_stiff/flame")),
    "dam_break": Entry("A dam breaks", "A shock and a fan.", _file("jumps/dam_break")),
    "obstacle": Entry("A front meets a pillar", "A round domain with a hole.", _file("shapes/obstacle")),
    "boundary_layer": Entry("Flow into a corner", "A steady problem with thin layers.", _file("shapes/boundary_layer")),
    "springs10d": Entry(
        "Five masses on springs",
        "A density in ten dimensions.",
        _file("densities/springs"),
        ("problem.parameters.N=5", "problem.name=springs10d"),
    ),
    "breakthrough": Entry(
        "A solute in any soil", "Four ranges, and outputs.", _file("ranges/breakthrough"), (), "outputs"
    ),
    "american": Entry("An American put", "An infinite axis, and an obstacle.", _file("open/american"), (), "focus"),
    "steering": Entry("Optimal control", "A hundred dimensions.", _file("open/steering"), (), "focus"),
    "front_from_data": Entry("Coefficients from data", "A fit.", _file("fits/front_from_data"), (), "data"),
    "wave_packet": Entry("Tunnelling", "A complex field.", _file("notation/wave_packet")),
    "echo_of_a_rod": Entry("Scattering", "Polar coordinates.", _file("notation/echo_of_a_rod")),
    "cooling_ball": Entry("A ball cools", "Spherical coordinates.", _file("notation/cooling_ball")),
    "flock": Entry("A flock gathers", "An integral with a kernel.", _file("notation/flock")),
    "days_infected": Entry("An epidemic", "A total in a boundary condition.", _file("notation/days_infected")),
    "beam": Entry(
        "A cantilever", "A displacement, a stress tensor and a load, in SI units.", _file("engineering/beam")
    ),
    "heated_cavity": Entry("Natural convection", "A flow that heat drives.", _file("engineering/heated_cavity")),
    "laser_track": Entry("A laser on steel", "A small spot that moves, in 3D.", _file("engineering/laser_track")),
    "pursuit": Entry(
        "A chase", "A game, and its reachable set.", _file("control/pursuit"), ("tolerance=3e-2",), "paths"
    ),
    "spheroid": Entry("A tumour grows", "A free boundary that an integral moves.", _file("coupled/spheroid")),
    "polder": Entry("A pump in a ditch", "A field without a space axis, and events.", _file("coupled/polder")),
    "fishery": Entry("A fishery", "Initial and terminal data.", _file("coupled/fishery")),
    "battery": Entry(
        "A battery",
        "Ten fields on four axes, and an event that stops the run. The error is the voltage's.",
        _file("coupled/battery"),
        (),
        "outputs",
    ),
    "chladni": Entry("Chladni's plate", "Eigenvalues of fourth order, with multiples.", _file("modes/chladni")),
    "transition": Entry(
        "A flow turns unstable", "A complex eigenvalue over a range.", _file("modes/transition"), (), "spectrum"
    ),
    "two_electrons": Entry("Helium", "A ground state in six dimensions, with cusps.", _file("modes/two_electrons")),
}


def gallery(records: Records) -> None:
    """Timed: the default command, with its figures. Each run's picture goes straight to the docs."""
    for name, entry in ENTRIES.items():
        if name not in _NEEDS or has(_NEEDS[name]):
            records.train(name, entry.file, *entry.words, threads=None, more=_keep_picture)


def _keep_picture(folder: RunFolder) -> Record:
    IMAGES.mkdir(exist_ok=True)
    with Image.open(folder.figures / f"{ENTRIES[folder.path.name].figure}.png") as picture:
        picture.convert("RGB").quantize(_COLOURS).save(IMAGES / f"{folder.path.name}.png", optimize=True)
    if folder.path.name == "battery":
        return against_pybamm(script("rivals.battery"), folder)
    return scored(folder) if folder.path.name in REFERENCES else {}
