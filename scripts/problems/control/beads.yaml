# A chain of twenty beads is steered through noise over a wavy floor. At the end it pays for its hardening springs.
domain: {x1..x20: [-inf, inf]}
focus: {x1..x20: [-1, 1]}
time: [0, 1]
fields: [V]
controls: {a1..a20: [-inf, inf]}
definitions:
  energy(d): d^2/2 + d^4/4
  running: sum(a[i]^2 + 1 + cos(pi*x[i]), i, 1, 20)/2
equations: V_t + laplacian(V)/4 + minimum(sum(a[i]*V_x[i], i, 1, 20) + running, a1..a20) = 0
terminal: V = sum((10 + i)/20*energy(x[i + 1] - x[i]), i, 1, 19)
