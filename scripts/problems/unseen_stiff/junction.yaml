# The potential across a silicon p-n junction at rest, with carriers that follow Boltzmann's law (SI units).
domain: {x: [-1e-6, 1e-6]}
fields: [V]
parameters: {q: 1.602e-19, permittivity: 1.04e-10, ni: 1e16, doping: 1e22, Vt: 0.02585}
equations: permittivity*V_xx = q*(2*ni*sinh(V/Vt) - doping*tanh(x/2e-8))
boundary: {x: V = sign(x)*Vt*log(doping/ni)}
