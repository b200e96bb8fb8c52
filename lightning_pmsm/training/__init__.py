"""The schedule, the LightningModule, the DataModule and the run around them (Lightning)."""
