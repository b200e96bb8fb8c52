"""Tables of numbers in users' files: reading, interpolating and writing them."""
