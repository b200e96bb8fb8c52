"""Where the collocation points go: monitors, seeds, transport and rows (Pyro, torchdiffeq)."""
