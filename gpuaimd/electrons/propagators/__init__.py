"""The propagators of real-time TDDFT and Ehrenfest dynamics."""
