"""MPI ranks, their mesh, and the communicators that move arrays between them."""
