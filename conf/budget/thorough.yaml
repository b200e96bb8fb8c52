# @package _global_
network:
  width: 16
budget:
  name: thorough
  work: 25000
  particles: 1000
  initial_points: 1000
  uniform_points: 1000
  boundary_points: 200
  rows: 2000
  condition_rows: 300
  initial_slices: 2
  initial_steps: ${pmsm.steps:60,${optimizer.step_factor}}
  round_steps: ${pmsm.steps:6,${optimizer.step_factor}}
  final_steps: ${pmsm.steps:400,${oc.select:refinement.step_factor,null},${optimizer.step_factor}}
  potential_steps: 300
  test_points: 200000
