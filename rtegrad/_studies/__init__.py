"""Jobs made of estimates: run, compare, convergence and optimize."""
