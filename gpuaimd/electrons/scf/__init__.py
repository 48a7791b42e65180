"""The self-consistent field (SCF): ground-state solvers, eigensolvers and mixing."""
