"""A run around the training: its Trainer, folder, logs and checkpoints, and resuming it."""
