# The least stable wave in a channel flow, exp(i k x - s t), for all Reynolds numbers from 4,000 to 10,000.
domain: {y: [-1, 1]}
ranges: {Re: [4000, 10000]}
fields: [v]
complex: [v]
eigenvalue: s
parameters: {k: 1.02056}
definitions: {U: 1 - y^2, w: v_yy - k^2*v}
equations: (i*k*U - s)*w - i*k*U_yy*v = (w_yy - k^2*w)/Re
boundary: {y: [v = 0, v_y = 0]}
outputs: {growth: -re(s), speed: im(s)/k}
