# The paper's points and epochs. docs/paper.md says which values it leaves open.
name: paper_parabolic2d
particles: 500
initial_points: 500
initial_uniform_points: 4000
uniform_points: 500
boundary_points: 400
rows: 1000
condition_rows: 500
condition_weight: 0.03
initial_slices: 2
initial_steps: 7500
round_steps: 1500
final_steps: 15000
potential_steps: 500
test_points: 200000
