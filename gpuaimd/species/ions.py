"""Which pseudopotential each atom has."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpuaimd.species.pseudopotential import Pseudopotential


class Ions:
    """The pseudopotential of each atom of a structure.

    `species` has one pseudopotential for each element, in alphabetical order. `kinds` is each atom's index into
    `species`, and `charges` is each atom's valence.
    """

    def __init__(self, symbols: Sequence[str], pseudopotentials: Mapping[str, Pseudopotential]) -> None:
        elements = sorted(set(symbols))
        self.symbols = tuple(symbols)
        self.species = tuple(pseudopotentials[element] for element in elements)
        self.kinds = np.array([elements.index(symbol) for symbol in symbols])
        self.charges = np.array([pseudo.valence for pseudo in self.species])[self.kinds]

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def projector_count(self) -> int:
        """The number of projectors of all atoms, with one for each m."""
        return sum(2 * p.l + 1 for kind in self.kinds for p in self.species[kind].projectors)

    @property
    def is_paw(self) -> bool:
        """Whether the species are PAW data sets. A run never mixes those with norm-conserving ones."""
        return self.species[0].augmentation is not None
