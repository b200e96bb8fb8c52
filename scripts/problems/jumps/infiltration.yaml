# Water stands on dry loam and sinks in: Richards' equation with van Genuchten's curves. Units: m and s; x is the height.
domain: {x: [0, 1]}
time: [0, 43200]
fields: [h]
parameters: {n: 1.56, m: 1 - 1/n}
definitions:
  saturation: (1 + (3.6*abs(h))^n)^(-m)
  water: 0.078 + 0.352*saturation
  K: 2.89e-6*sqrt(saturation)*(1 - (1 - saturation^(1/m))^m)^2
equations: water_t = (K*(h_x + 1))_x
initial: h = -1
boundary: {x_min: h_x = 0, x_max: h = 0}
