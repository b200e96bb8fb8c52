name: wr_pmsm
window: 10  # W, in time slices
