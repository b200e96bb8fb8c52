# A copper bar is heated by a load that was logged each second, in kW/m³. One row of the log holds a short circuit.
domain: {x: [0, 1]}
time: [0, 1800]
fields: [T]
parameters: {rc: 3.45e6, k: 390}
definitions:
  load: {table: logged_surge.csv}
equations: rc*T_t = k*T_xx + 1000*load
initial: T = 20
boundary: {x: T = 20}
