# Steam oxidises a silicon wafer at 1000 degC, after Deal and Grove (1965), from a native oxide of 5 nm (SI units).
domain: {x: [0, s]}
time: [0, 7200]
fields: {c: [x, t], s: [t]}
parameters: {D: 6e-14, k: 5.3e-7, outside: 3e25, bound: 4.4e28}
equations:
  - c_xx = 0
  - bound*s_t = k*c(x=s)
initial: s = 5e-9
boundary: {x_min: c = outside, x_max: -D*c_x = k*c}
