"""The domain and its axes, random points in it, surfaces, and operators on points."""
