# A quadrotor flies near a pillar of 0.5 m radius: V is positive where it can keep clear for a second (SI units).
# The attitude is the quaternion q, of any length, and w is the rate of turn in the body's frame.
domain: {x: [-inf, inf], y: [-inf, inf], z: [-inf, inf], v1..v3: [-inf, inf], q0..q3: [-inf, inf], w1..w3: [-inf, inf]}
focus: {x: [-3, 3], y: [-3, 3], z: [-3, 3], v1..v3: [-5, 5], q0: [0.5, 1], q1..q3: [-0.5, 0.5], w1..w3: [-5, 5]}
time: [0, 1]
fields: [V]
parameters: {g: 9.81}
controls: {thrust: [0, 20], roll: [-8, 8], pitch: [-8, 8], yaw: [-4, 4]}
definitions:
  gap: sqrt(x^2 + y^2) - 0.5
  lift: thrust/(q0^2 + q1^2 + q2^2 + q3^2)
  flow:
    - v1
    - v2
    - v3
    - lift*2*(q0*q2 + q1*q3)
    - lift*2*(q2*q3 - q0*q1)
    - lift*(q0^2 - q1^2 - q2^2 + q3^2) - g
    - -(w1*q1 + w2*q2 + w3*q3)/2
    - (w1*q0 + w3*q2 - w2*q3)/2
    - (w2*q0 - w3*q1 + w1*q3)/2
    - (w3*q0 + w2*q1 - w1*q2)/2
    - roll - 5/9*w2*w3
    - pitch + 5/9*w1*w3
    - yaw
equations: min(V_t + maximum(dot(grad(V), flow), thrust, roll, pitch, yaw), gap - V) = 0
terminal: V = gap
