"""The runs, pictures and entries of docs/gallery.md."""

from typing import NamedTuple

from PIL import Image

from lightning_pmsm.results.folder import RunFolder
from suites.records import ROOT, Record, Records

PAGE, IMAGES = ROOT / "docs" / "gallery.md", ROOT / "docs" / "images" / "gallery"
_COLOURS = 128


class Entry(NamedTuple):
    title: str
    shows: str
    """What a reader may look for in its file."""
    file: str
    words: tuple[str, ...] = ()


def _file(name: str) -> str:
    return f"scripts/problems/{name}.yaml"


ENTRIES = {
    "weld": Entry("Welding: an arc crosses a plate", "A moving source and insulated walls.", _file("hard/weld")),
    "copper_on_iron": Entry(
        "Heat transfer: two metals", "An interface, and a wall that is switched on.", _file("jumps/copper_on_iron")
    ),
    "battery_particle": Entry(
        "Batteries: charging a particle", "A radius, a given flux and SI units.", _file("hard/battery_particle")
    ),
    "tracer_slug": Entry(
        "Groundwater: a slug of tracer", "An inlet that opens and closes.", _file("jumps/tracer_slug")
    ),
    "dam_break": Entry("Hydraulics: a dam breaks", "A system with a shock and a fan.", _file("jumps/dam_break")),
    "kdv_soliton": Entry("Water waves: a soliton", "A third derivative.", _file("smooth/kdv_soliton")),
    "burgers2d": Entry(
        "Gas dynamics: a viscous front", "A front a thousand times thinner than its box.", "conf/problem/burgers2d.yaml"
    ),
    "call_option": Entry("Finance: a call option", "Terminal data with a kink.", _file("jumps/call_option")),
    "obstacle": Entry("Chemistry: a front meets a pillar", "A round domain with a hole.", _file("shapes/obstacle")),
    "boundary_layer": Entry(
        "Transport: flow into a corner", "A steady problem with thin layers.", _file("shapes/boundary_layer")
    ),
    "springs10d": Entry(
        "Statistical mechanics: five masses on springs",
        "A density in ten dimensions, with sums over axes.",
        _file("densities/springs"),
        ("problem.parameters.N=5", "problem.name=springs10d"),
    ),
    "saddle10d": Entry(
        "Many dimensions: a curved front",
        "Ten axes. It does not bend within the slice that is drawn.",
        _file("fronts/saddle10d"),
    ),
}


def gallery(records: Records) -> None:
    """Timed: the default command, with its figures. Each run's picture goes straight to the docs."""
    for name, entry in ENTRIES.items():
        records.train(name, entry.file, *entry.words, threads=None, more=_keep_picture)


def _keep_picture(folder: RunFolder) -> Record:
    IMAGES.mkdir(exist_ok=True)
    with Image.open(folder.figures / "solution.png") as picture:
        picture.convert("RGB").quantize(_COLOURS).save(IMAGES / f"{folder.path.name}.png", optimize=True)
    return {}
