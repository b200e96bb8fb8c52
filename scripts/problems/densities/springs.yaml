# The density of N masses in a chain of springs between two walls, with friction and noise.
domain: {q1..qN: [-2, 2], p1..pN: [-2.5, 2.5]}
time: [0, 1.5]
parameters: {N: 3, k: 2, c: 0.3, D: 0.005, s: 0.15}
equations: >
  u_t + sum(p[i]*u_q[i] + diff((k*(where(i > 1, q[i-1], 0) - 2*q[i] + where(i < N, q[i+1], 0)) - c*p[i])*u, p[i]), i, 1, N)
  = D*sum(diff(u, p[i], 2), i, 1, N)
initial: u = exp(-sum((q[i] - where(i < 2, 0.6, 0))^2 + p[i]^2, i, 1, N)/(2*s^2))
boundary: {all: u = 0}
