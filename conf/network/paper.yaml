width: 64
depth: 3
quadratic: false
potential_width: 256
max_time_steps: null
