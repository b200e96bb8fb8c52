"""Settings: their schema, and their composition from conf/ (Hydra)."""
