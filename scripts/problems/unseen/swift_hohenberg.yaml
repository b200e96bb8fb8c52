# Stripes spread from a bump under the Swift-Hohenberg equation.
domain: {x: [-30, 30]}
time: [0, 25]
equations: u_t = 0.4*u - (u + 2*u_xx + u_xxxx) - u^3
initial: u = 0.2*exp(-(x - 2)^2/4)
boundary: {all: periodic}
