# Three momentum wheels bring a satellite to rest (after Kang and Wilcox, 2017). H is its momentum in the body's frame.
domain: {phi: [-inf, inf], theta: [-inf, inf], psi: [-inf, inf], w1..w3: [-inf, inf]}
focus: {phi: [-pi/4, pi/4], theta: [-pi/4, pi/4], psi: [-pi/4, pi/4], w1..w3: [-0.5, 0.5]}
time: [0, 5]
fields: [V]
controls: {a1..a3: [-inf, inf]}
definitions:
  along: cos(psi) + sin(psi)
  across: cos(psi) - sin(psi)
  lifted: sin(theta)*along + cos(theta)
  H1: cos(theta)*along - sin(theta)
  H2: sin(phi)*lifted + cos(phi)*across
  H3: cos(phi)*lifted - sin(phi)*across
  turn: (w2*sin(phi) + w3*cos(phi))/cos(theta)
  flow:
    - w1 + turn*sin(theta)
    - w2*cos(phi) - w3*sin(phi)
    - turn
    - (H2*w3 - H3*w2 + a1 + a2/20 + a3/10)/2
    - (H3*w1 - H1*w3 + a1/15 + a2 + a3/10)/3
    - (H1*w2 - H2*w1 + a1/10 + a2/15 + a3)/4
  angles: phi^2 + theta^2 + psi^2
  rates: w1^2 + w2^2 + w3^2
equations: V_t + minimum(dot(grad(V), flow) + angles/2 + 5*rates + (a1^2 + a2^2 + a3^2)/4, a1..a3) = 0
terminal: V = (angles + rates)/2
