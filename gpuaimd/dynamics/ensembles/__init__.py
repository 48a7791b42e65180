"""Thermostats (NVT), the barostat (NPT) and constraints. They work with every method."""
