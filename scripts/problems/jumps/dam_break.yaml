# A dam between two depths of shallow water vanishes. Units: m and s.
domain: {x: [0, 10]}
time: [0, 6]
fields: [h, u]
equations:
  - h_t + (h*u)_x = 0
  - (h*u)_t + (h*u^2 + 9.81*h^2/2)_x = 0
initial: ["h = where(x < 5, 0.005, 0.001)", u = 0]
boundary: {x_min: [h = 0.005, u = 0], x_max: [h = 0.001, u = 0]}
