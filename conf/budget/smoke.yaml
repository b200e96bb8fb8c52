# @package _global_
# Every stage in seconds, for tests. The result is not accurate.
network:
  width: 8
  depth: 3
  potential_width: 32
method:
  window: 3
budget:
  name: smoke
  particles: 50
  initial_points: 50
  uniform_points: 50
  boundary_points: 20
  rows: 200
  condition_rows: 50
  initial_slices: 2
  initial_steps: ${pmsm.steps:6,${optimizer.step_factor}}
  round_steps: ${pmsm.steps:1,${optimizer.step_factor}}
  final_steps: ${pmsm.steps:6,${oc.select:refinement.step_factor,null},${optimizer.step_factor}}
  potential_steps: 3
  test_points: 4000
