# This is wave_packet.yaml as two real fields, against which its time is measured.
domain: {x: [-14, 14]}
time: [0, 2.5]
fields: [a, b]
definitions:
  barrier: 3.5*exp(-3*x^2)
  envelope: exp(-(x + 4)^2/2)/pi^(1/4)
equations:
  - -b_t = -a_xx/2 + barrier*a
  - a_t = -b_xx/2 + barrier*b
initial: [a = envelope*cos(2.7*x), b = envelope*sin(2.7*x)]
boundary: {x: periodic}
outputs:
  passed: integral((a^2 + b^2)(t=2.5), x, 0, 14)
