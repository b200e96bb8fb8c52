# The paper's points and epochs. docs/paper.md says which values it leaves open.
name: paper_burgers2d
particles: 500
initial_points: 50
initial_uniform_points: 4000
uniform_points: 1000
boundary_points: 2000
rows: 1500
condition_rows: 500
initial_slices: 2
initial_steps: 7500
round_steps: 1500
final_steps: 15000
potential_steps: 500
test_points: 200000
