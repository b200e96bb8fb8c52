# Rain raises the water table of a round island, in map coordinates whose origin is 5,400 km away (SI units).
domain: {x: [511850, 512750], y: [5403250, 5404150]}
fields: [h]
parameters: {east: 512300, north: 5403700, R: 400, K: 1e-4, rain: 1e-8}
without: {lake: (x - east)^2 + (y - north)^2 > R^2}
equations: div(K*h*grad(h)) + rain = 0
boundary: {lake: h = 10}
exact: h = sqrt(100 + rain/(2*K)*(R^2 - (x - east)^2 - (y - north)^2))
