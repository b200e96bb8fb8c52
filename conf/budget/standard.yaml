# Steps are given for Gauss-Newton; pmsm.steps multiplies them by the optimizer's step_factor.
name: standard
work: 3000  # the cap under error control; final_steps is for fixed schedules only
particles: 500
initial_points: 500
uniform_points: 500
boundary_points: 100
rows: 1000
condition_rows: 150
initial_slices: 2
initial_steps: ${pmsm.steps:40,${optimizer.step_factor}}
round_steps: ${pmsm.steps:4,${optimizer.step_factor}}
final_steps: ${pmsm.steps:260,${oc.select:refinement.step_factor,null},${optimizer.step_factor}}
potential_steps: 100
test_points: 200000
