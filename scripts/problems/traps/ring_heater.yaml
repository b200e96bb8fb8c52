# A thin heating ring lies off the centre of a steel disc, whose rim is warmer on one side (SI units).
domain: {x: [-0.11, 0.11], y: [-0.11, 0.11]}
fields: [T]
parameters: {k: 15, q: 1e7, R: 0.04, w: 2e-4, x0: 0.02, y0: 0.01}
without: {outside: x^2 + y^2 > 0.1^2}
equations: k*laplacian(T) + q*exp(-((sqrt((x - x0)^2 + (y - y0)^2) - R)/w)^2) = 0
boundary: {outside: T = 20 + 100*x}
