name: pinn
