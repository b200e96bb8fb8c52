"""The public LightningModule: the solver's module together with the callbacks that make it a method."""

from lightning.pytorch import Callback

from lightning_pmsm.training.callbacks import required_callbacks
from lightning_pmsm.training.module import SolverModule


class PMSMModule(SolverModule):
    """It trains `network`, the solution, or `potential`, whichever the DataModule's present phase names.

    `network` may be your own module from points to fields (n, F). It is differentiated by autograd.
    """

    def configure_callbacks(self) -> list[Callback]:
        """Return those callbacks of the method that the Trainer was not given."""
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        return [c for c in required_callbacks() if not any(isinstance(other, type(c)) for other in given)]
