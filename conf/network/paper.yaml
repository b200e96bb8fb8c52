width: 64
depth: 3
quadratic: false
input_gain: 0.5
potential_width: 256
max_time_steps: null
