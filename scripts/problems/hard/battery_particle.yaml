# A spherical electrode particle is charged at a constant current, which its initial state does not fit. SI units.
domain: {r: [0, R]}
time: [0, 3600]
fields: [c]
parameters: {R: 8.5e-6, D: 1e-14, flux: 1.656/(1.1167*96485.33)}
equations: c_t = D/r^2*diff(r^2*c_r, r)
initial: c = 0.4952*51410
boundary: {r_min: c_r = 0, r_max: D*c_r = flux}
