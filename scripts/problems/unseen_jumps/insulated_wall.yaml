# Plaster, brick and mineral wool through a day, with the room heated from 6 to 16 o'clock; SI, in degrees Celsius.
domain: {x: [0, 0.3]}
time: [0, 86400]
fields: [T]
definitions:
  k: where(x < 0.02, 0.5, where(x < 0.22, 0.8, 0.04))
  capacity: where(x < 0.02, 1.2e6, where(x < 0.22, 1.5e6, 5e4))
  room: where(21600 < t < 57600, 21, 12)
equations: capacity*T_t = (k*T_x)_x
initial: T = 12
boundary:
  x_min: -0.5*T_x = 8*(room - T)
  x_max: -0.04*T_x = 25*(T + 5)
