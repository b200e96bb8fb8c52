# A particle runs into a barrier. Part of it passes, and the rest turns back.
domain: {x: [-14, 14]}
time: [0, 2.5]
fields: [psi]
complex: [psi]
definitions:
  barrier: 3.5*exp(-3*x^2)
equations: i*psi_t = -psi_xx/2 + barrier*psi
initial: psi = exp(-(x + 4)^2/2 + 2.7*i*x)/pi^(1/4)
boundary: {x: periodic}
outputs:
  passed: integral(abs(psi(t=2.5))^2, x, 0, 14)
