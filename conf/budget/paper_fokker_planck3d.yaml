# The paper's points and epochs. docs/paper.md says which values it leaves open.
name: paper_fokker_planck3d
particles: 1000
initial_points: 1000
initial_uniform_points: 4000
uniform_points: 2500
boundary_points: 1000
rows: 3500
condition_rows: 1000
condition_weight: 0.3
initial_slices: 6
initial_steps: 30000
round_steps: 6000
final_steps: 60000
potential_steps: 500
test_points: 200000
