name: pmsm
