"""python -m lightning_pmsm, which is also how torchrun starts it."""

import sys

from lightning_pmsm.cli.main import program

sys.exit(program())
