"""Tools that read or rewrite a traced JAX computation. They know nothing of simulation."""
