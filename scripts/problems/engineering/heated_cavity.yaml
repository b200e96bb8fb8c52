# G. de Vahl Davis's square of air (1983), which rises at a warm wall and sinks at a cool one. The unit of speed is that of free fall.
domain: {x: [0, 1], y: [0, 1]}
fields: [U, p, T]
vectors: [U]
parameters: {Ra: 1e5, Pr: 0.71, viscosity: sqrt(Pr/Ra), diffusivity: viscosity/Pr}
equations:
  - dot(grad(U), U) + grad(p) = viscosity*laplacian(U) + [0, T]
  - div(U) = 0
  - dot(grad(T), U) = diffusivity*laplacian(T)
boundary:
  x: [U = 0, T = 1 - x]
  y: [U = 0, T_n = 0]
outputs:
  nusselt: integral(T_n, x_min)
