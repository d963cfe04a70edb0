"""The two assemblers and solvers of ``fem``, and the choice between them."""
