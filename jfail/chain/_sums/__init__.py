"""A batch's log Z and marginals, fast: `queries` is the way in, and `attempts` computes them."""
