# The expected cost of four drifting parts. A third of it is a penalty if all end too high, as one path in 3e7 does.
domain: {x1..x4: [-inf, inf]}
focus: {x1..x4: 0}
time: [0, 1]
fields: [V]
parameters: {limit: 2.2, penalty: 3e7}
definitions:
  cost: 1 + sum(x[i]^2, i, 1, 4)/4
equations: V_t + laplacian(V)/2 = 0
terminal: V = cost + penalty*prod(x[i] > limit, i, 1, 4)
exact: V = cost + 1 - t + penalty*prod(erfc((limit - x[i])/sqrt(2*(1 - t)))/2, i, 1, 4)
