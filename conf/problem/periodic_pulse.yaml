# A narrow pulse that goes once around a periodic axis.
name: periodic_pulse
domain: {x: [0, 2*pi]}
time: [0, 1]
parameters: {c: 2*pi, sharpness: 40}
definitions:
  pulse: exp(sharpness*(cos(x - pi - c*t) - 1))
equations: u_t + c*u_x = 0
initial: u = pulse
boundary: {x: periodic}
exact: u = pulse
