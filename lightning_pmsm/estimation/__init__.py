"""A solution's error: measuring it, removing most of it, and the verdict on what is left."""
