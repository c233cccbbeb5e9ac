"""Running schemes many times: test problems, convergence and the paper's experiments."""
