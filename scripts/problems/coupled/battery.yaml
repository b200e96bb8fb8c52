# The porous-electrode model of Doyle, Fuller and Newman (1993), for the LG M50 cell of Chen et al. (2020), at 1C (SI units).
# x, y and z cross the anode, the separator and the cathode, and r is the share of a particle's radius.
domain: {x: [0, Ln], y: [0, Ls], z: [0, Lp], r: [0, 1]}
time: [0, 3700]
fields:
  a: [x, r, t]     # how full the anode's particles are
  b: [z, r, t]     # and the cathode's
  cn: [x, t]       # the salt in each of the three layers
  cs: [y, t]
  cp: [z, t]
  en: [x, t]       # the electrolyte's potential
  es: [y, t]
  ep: [z, t]
  sn: [x, t]       # the solids' potential
  sp: [z, t]
parameters: {current: 5/0.1027, Ln: 85.2e-6, Ls: 12e-6, Lp: 75.6e-6, Rn: 5.86e-6, Rp: 5.22e-6, Dn: 3.3e-14, Dp: 4e-15, kn: 6.48e-7, kp: 3.42e-6,
  mn: 33133, mp: 63104, An: 3*0.75/Rn, Ap: 3*0.665/Rp, tplus: 0.2594, F: 96485.33, VT: 0.0256926}
definitions:
  Un(s): 1.9793*exp(-39.3631*s) + 0.2482 - 0.0909*tanh(29.8538*(s - 0.1234)) - 0.04478*tanh(14.9159*(s - 0.2769)) - 0.0205*tanh(30.4444*(s - 0.6103))
  Up(s): 4.4875 - 0.809*s - 0.0428*tanh(18.5138*(s - 0.5542)) - 17.7326*tanh(15.789*(s - 0.3117)) + 17.5842*tanh(15.9308*(s - 0.312))
  reaction(rate, salt, s, excess): 2*rate*sqrt(salt*s*(1 - s))*sinh(excess/(2*VT))
  jn: reaction(kn*mn, cn, a(r=1), sn - en - Un(a(r=1)))
  jp: reaction(kp*mp, cp, b(r=1), sp - ep - Up(b(r=1)))
  salt(pores, c, slope): -pores^1.5*(8.794e-17*c^2 - 3.972e-13*c + 4.862e-10)*slope
  ions(pores, c, slope, field): -pores^1.5*(1.297e-10*c^3 - 2.51*(c/1000)^1.5 + 3.329e-3*c)*(field - 2*(1 - tplus)*VT*slope/c)
  Nn: salt(0.25, cn, cn_x)
  Ns: salt(0.47, cs, cs_y)
  Np: salt(0.335, cp, cp_z)
  In: ions(0.25, cn, cn_x, en_x)
  Is: ions(0.47, cs, cs_y, es_y)
  Ip: ions(0.335, cp, cp_z, ep_z)
equations:
  - a_t = Dn/Rn^2*(r^2*a_r)_r/r^2
  - b_t = Dp/Rp^2*(r^2*b_r)_r/r^2
  - 0.25*cn_t + Nn_x = (1 - tplus)*An*jn/F
  - 0.47*cs_t + Ns_y = 0
  - 0.335*cp_t + Np_z = (1 - tplus)*Ap*jp/F
  - In_x = An*jn
  - Is_y = 0
  - Ip_z = Ap*jp
  - 215*sn_xx = An*jn
  - 0.18*sp_zz = Ap*jp
initial: [a = 29866/mn, b = 17038/mp, cn = 1000, cs = 1000, cp = 1000, sn = 0, sp = 4.2, en = -0.1, es = -0.1, ep = -0.1]
boundary:
  r_min: [a_r = 0, b_r = 0]
  r_max: [-Dn*mn/Rn*a_r = jn/F, -Dp*mp/Rp*b_r = jp/F]
  x_min: [cn_x = 0, en_x = 0, sn = 0]
  x_max: [cn = cs(y=0), en = es(y=0), sn_x = 0]
  y_min: [Ns = Nn(x=Ln), Is = In(x=Ln)]
  y_max: [Ns = Np(z=0), Is = Ip(z=0)]
  z_min: [cp = cs(y=Ls), ep = es(y=Ls), sp_z = 0]
  z_max: [cp_z = 0, ep_z = 0, -0.18*sp_z = current]
events:
  empty: {when: sp(z=Lp) < 2.5, then: stop}
outputs:
  voltage: sp(z=Lp)
