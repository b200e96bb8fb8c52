# Friction warms water in a slit from 20 °C by 6e-8 K, so that its temperature is nearly flat, but not quite (SI units).
domain: {y: [-b, b]}
fields: [u, T]
parameters: {b: 5e-4, mu: 1e-3, k: 0.6, G: 80, U: G*b^2/(2*mu)}
equations: [mu*u_yy + G = 0, k*T_yy + mu*u_y^2 = 0]
boundary: {y: [u = 0, T = 20]}
exact: [u = U*(1 - (y/b)^2), T = 20 + mu*U^2/(3*k)*(1 - (y/b)^4)]
