# The first seven characteristic values of Mathieu's equation against its parameter. They start in pairs.
domain: {x: [0, 2*pi]}
ranges: {q: [0, 10]}
eigenvalue: {name: a, count: 7}
equations: u_xx + (a - 2*q*cos(2*x))*u = 0
boundary: {x: periodic}
