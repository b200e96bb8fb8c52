# A sound of 0.02 Pa in a closed pipe, in absolute pressure, during 6 ms on a clock that counts from midnight.
domain: {x: [0, 1]}
time: [noon, noon + 0.006]
fields: [p]
parameters: {noon: 43200, c: 343, p0: 101325, A: 0.02}
equations: p_tt = c^2*p_xx
initial: [p = p0 + A*cos(pi*x), p_t = 0]
boundary: {x: p_n = 0}
exact: p = p0 + A*cos(pi*x)*cos(pi*c*(t - noon))
