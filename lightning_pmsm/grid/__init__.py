"""A finite volume solver for problems in up to two space dimensions, built from their own operators."""
