"""``pinn``: the paper's physics-informed loss on two neural networks."""
