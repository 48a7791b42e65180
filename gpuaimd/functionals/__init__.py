"""Exchange-correlation functionals, evaluated point by point."""
