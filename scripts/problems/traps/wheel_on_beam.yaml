# A simply supported beam carries its own weight and a wheel, whose load is a tent 4 mm wide (SI units).
domain: {x: [0, L]}
parameters: {L: 6, EI: 8e6, q: 400, P: 1500, a: 2.3, c: 0.002, b: L - a}
definitions:
  ramp5(s): max(s, 0)^5
  wheel: (ramp5(x - a + c) - 2*ramp5(x - a) + ramp5(x - a - c))/(120*c^2)
equations: EI*u_xxxx = q + P/c*max(0, 1 - abs(x - a)/c)
boundary: {x: [u = 0, u_xx = 0]}
exact: u = (q*x*(L^3 - 2*L*x^2 + x^3)/24 + P*(wheel + b*x*(L^2 - b^2 - c^2/2 - x^2)/(6*L)))/EI
