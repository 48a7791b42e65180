"""The file formats of pseudopotentials: UPF and PAW-XML."""
