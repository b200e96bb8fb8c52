"""Second witnesses of a solution's error, which share no basis, rows or scales with its training."""
