"""Which pseudopotential each atom has."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpuaimd.species.pseudopotential import Pseudopotential


class Ions:
    def __init__(self, symbols: Sequence[str], pseudopotentials: Mapping[str, Pseudopotential]) -> None:
        self.symbols, elements = tuple(symbols), sorted(set(symbols))
        self.species = tuple(pseudopotentials[element] for element in elements)
        self.kinds = np.array([elements.index(symbol) for symbol in symbols])  # indices into `species`
        self.charges = np.array([pseudo.valence for pseudo in self.species])[self.kinds]

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def projector_count(self) -> int:
        return sum(2 * p.l + 1 for kind in self.kinds for p in self.species[kind].projectors)

    @property
    def is_paw(self) -> bool:
        return self.species[0].augmentation is not None
