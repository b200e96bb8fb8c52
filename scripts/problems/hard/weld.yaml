# A welding arc, with a Gaussian footprint, heats a plate whose edges lose nothing. Units: mm, s, W and K.
domain: {x: [-20, 20], y: [-10, 10]}
time: [0, 2]
fields: [T]
parameters: {rho_c: 4.005e-3, k: 0.05, speed: 10, power: 1652.4, front: 1.002, rear: 3.34, side: 1.67}
definitions:
  peak: 6*3^(1/3)*power/(side*side*pi^1.5)*(0.6/front + 1.4/rear)
  arc: peak*exp(-3*((x + 10 - speed*t)^2/front^2 + y^2/side^2))
equations: rho_c*T_t = k*laplacian(T) + arc
initial: T = 300
boundary: {all: T_n = 0}
