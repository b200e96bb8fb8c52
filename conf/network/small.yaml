width: 12
depth: 6
first_width: 7  # error control begins with this width
quadratic: true
potential_width: 128
max_time_steps: 40  # a longer axis is shared among several networks
kind: auto  # or general, or density
