# Weak diffusion under a nonlinear source, for twelve of its periods. After Heat 2d-LT of PINNacle (Hao et al.).
domain: {x: [0, 1], y: [0, 1]}
time: [0, 100]
equations: u_t = 0.001*laplacian(u) + 5*sin(u^2)*(1 + 2*sin(pi*t/4))*sin(4*pi*x)*sin(2*pi*y)
initial: u = sin(4*pi*x)*sin(3*pi*y)
boundary: {all: u = 0}
