"""Plots and studies. Reads run folders."""
