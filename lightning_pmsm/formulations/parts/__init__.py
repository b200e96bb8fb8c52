"""The parts of which a kind of problem is put together, each with the defaults that serve most kinds."""
