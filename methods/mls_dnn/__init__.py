"""``mls-dnn``: the paper's mixed least-squares loss on two neural networks."""
