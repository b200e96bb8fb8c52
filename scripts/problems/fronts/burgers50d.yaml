# The paper's Burgers front of six dimensions, in fifty.
domain: {x1..xN: [-3, 3]}
time: [0, 1.05]
parameters: {N: 50, alpha: 0.01}
definitions:
  front: 1 / (1 + exp((sum(x[i], i, 1, N) - N/2*t/(1 + t)) / (2*alpha)))
equations: u_t = (alpha*laplacian(u) - u*sum(u_x[i], i, 1, N)) / (1 + t)^2
initial: u = front
boundary: {all: u = front}
exact: u = front
