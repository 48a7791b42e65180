"""The terms of the energy with projector augmented waves."""
