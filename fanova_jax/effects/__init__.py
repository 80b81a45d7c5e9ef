"""Terms, families and densities: kernels and solvers joined into models."""
