# Korteweg and de Vries' equation on the whole line. The taller of its two solitons runs out of the focus.
domain: {x: [-inf, inf]}
focus: {x: [-5, 5]}
time: [0, 0.5]
equations: u_t + (3*u^2 + u_xx)_x = 0
initial: u = 6/cosh(x)^2
