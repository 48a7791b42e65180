"""The real-space grid, stored as bricks of 4 x 4 x 4 points."""
