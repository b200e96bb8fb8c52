# On a GPU, under error control, these replace the values of conf/network and conf/budget. Your own settings stay,
# and any of yours for the network keeps all of conf/network.
network:
  width: 16
  first_width: 16
budget:
  rows: 10000
  condition_rows: 1500
  steps_per_draw: 4
  arithmetic: 0.05  # a GPU's arithmetic counts as this share of a CPU's work
