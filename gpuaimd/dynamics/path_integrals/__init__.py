"""Path-integral molecular dynamics (PIMD)."""
