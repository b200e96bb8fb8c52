"""The LightningModule, the DataModule, the callbacks, and the schedule that they follow."""
