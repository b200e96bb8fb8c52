# A final cost with kinks across ten oblique planes. Its seven ridges stay sharp, and its three valleys are rounded.
domain: {x1..x10: [-inf, inf]}
focus: {x1..x10: [-1, 1]}
time: [0, 1]
definitions:
  mode(k): sqrt(2/11)*sum(sin(pi*j*k/11)*x[j], j, 1, 10)
  valley(y): where(abs(y) < 1 - t, y^2/(2*(1 - t) + 1e-30), abs(y) - (1 - t)/2)
equations: u_t = dot(grad(u), grad(u))/2
terminal: u = sum(abs(mode(i)), i, 8, 10) - sum(abs(mode(i)), i, 1, 7)
exact: u = sum(valley(mode(i)), i, 8, 10) - sum(abs(mode(i)) + (1 - t)/2, i, 1, 7)
