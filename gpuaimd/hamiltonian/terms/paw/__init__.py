"""The terms of the energy with projector augmented waves. Their sum is zero for the reference atoms."""
