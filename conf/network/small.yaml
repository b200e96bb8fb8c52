width: 12
depth: 6
quadratic: true
potential_width: 128
max_time_steps: 40  # a longer axis is shared among several networks
kind: auto  # or general, or density
