"""Ground-state solvers, mixers, occupations and propagators."""
