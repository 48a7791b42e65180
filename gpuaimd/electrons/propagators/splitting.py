"""A step for a real H, as shears: the real part of an orbital moves by H times its imaginary part, and in turn.

Gray and Manolopoulos, J. Chem. Phys. 104, 7099 (1996). The map is symplectic, so the norm does not drift. It is
accurate for the bound states and merely stable at the top of the spectrum, which makes it so cheap.
"""

from functools import cache, partial
from math import ceil

from gpuaimd.arrays import Array
from gpuaimd.basis.densities import Potentials
from gpuaimd.electrons.propagators.explicit import Explicit
from gpuaimd.hamiltonian.electrons import Change, Channel

# Three stages. The relation between the weights closes a gap in their range of stability, and the one that is left
# makes the map unitary up to (H dt)^5: Predescu et al., Mol. Phys. 110, 967 (2012).
_INNER = 0.391008574596575
_OUTER = _INNER / (6 * _INNER - 1)
_CYCLE = (_OUTER, _INNER, 1 - 2 * _OUTER, _INNER, _OUTER, 1 - 2 * _INNER)
LONGEST_ANGLE = 4.5  # of H dt in a cycle; it is unstable from 4.58


@cache
def shear_weights(cycles: int) -> list[float]:
    """As fractions of the step. The shears that end one cycle and begin the next are one."""
    end = _CYCLE[-1] / 2
    return [weight / cycles for weight in (end, *(cycles * _CYCLE)[:-1], end)]


class Splitting(Explicit):
    def _prepared(self, potential: Potentials, time: float, roughly: bool) -> Change:
        weights = shear_weights(ceil(time * max(map(abs, self.bounds(potential))) / LONGEST_ANGLE))
        self._hamiltonian.set_potential(potential)
        return partial(self._shear, times=[time * weight for weight in weights])

    def _shear(self, channel: Channel, psi: Array, times: list[float]) -> None:
        """Each part must be contiguous, which one state's are as they stand."""
        parts = by_part = psi.swapaxes(0, 1)[:, :, None]
        if len(psi) > 1:
            parts = self._backend.scratch("orbital work", by_part.shape)
            parts[...] = by_part
        for number, time in enumerate(times):
            moved, other = parts[number % 2], parts[1 - number % 2]
            self._hamiltonian.apply(channel, other, moved, -time if number % 2 else time, moved)
        if len(psi) > 1:
            by_part[...] = parts
