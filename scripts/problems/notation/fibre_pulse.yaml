# A soliton of second order narrows, and is itself again after one period.
domain: {x: [-13, 13]}
time: [0, pi/2]
fields: [E]
complex: [E]
equations: i*E_t + E_xx/2 + abs(E)^2*E = 0
initial: E = 2*sech(x)
boundary: {x: periodic}
