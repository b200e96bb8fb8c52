# The six lowest tones of an L-shaped drum. The first, fifth and sixth modes are singular at its inner corner.
domain: {x: [0, 2], y: [0, 2]}
without: {corner: x > 1 and y > 1}
eigenvalue: {name: k2, count: 6}
equations: laplacian(u) + k2*u = 0
boundary: {all: u = 0}
