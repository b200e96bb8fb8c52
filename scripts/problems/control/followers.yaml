# N followers with weak motors hang on one leader z. V < 0 where they can all be gathered at the origin in time.
domain: {z: [-inf, inf], x1..xN: [-inf, inf]}
focus: {z: [-1, 1], x1..xN: [-1, 1]}
time: [0, 1]
fields: [V]
parameters: {N: 39}
controls: {a1..aN: [-0.5, 0.5]}
definitions:
  scatter: sum(z^2 + x[i]^2 - 0.0625, i, 1, N)/2
  change: -z*V_z/2 + sum((0.4*a[i] - z - (0.5 + 20*z^2)*x[i])*V_x[i], i, 1, N)
equations: min(V_t + minimum(change, a1..aN), scatter - V) = 0
terminal: V = scatter
