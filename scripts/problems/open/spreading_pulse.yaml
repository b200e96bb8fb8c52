# A pulse drifts out of the focus, and spreads on its way.
domain: {x: [-inf, inf]}
focus: {x: [-1, 1]}
time: [0, 1]
definitions:
  width: 0.1 + 0.2*t
  pulse: exp(-(x - 2*t)^2/width)/sqrt(width)
equations: u_t + 2*u_x = 0.05*u_xx
initial: u = pulse
exact: u = pulse
