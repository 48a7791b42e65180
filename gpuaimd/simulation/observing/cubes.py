"""Which cube files a job asks for, and their values."""

from collections.abc import Iterator
from dataclasses import dataclass

from gpuaimd.arrays import Array
from gpuaimd.basis.basis import in_real_space
from gpuaimd.errors import InputError
from gpuaimd.hamiltonian.electrons import Channel, Electrons
from gpuaimd.simulation.job import Job


@dataclass(frozen=True)
class Cube:
    name: str
    spin: int = 0
    state: int | None = None  # from 0; None for a density


def wanted_cubes(job: Job) -> list[Cube]:
    """Raises if the job will not have what one of them shows."""
    cubes, spins = [], len(job.occupation_rule.electrons)
    for word in dict.fromkeys(job.settings.output.cubes):
        if word == "spin" and spins == 1:
            raise InputError('output.cubes has "spin", but the spins are alike. Set system.unpaired_electrons.')
        if word in ("density", "spin"):
            cubes.append(Cube(word))
            continue
        states = [(spin, _state(job, word, spin)) for spin in range(spins)]
        if states[0][1] is None:
            raise InputError(
                f'output.cubes has "{word}", a state that this run will not have. A ground state has system.states of '
                "them, and dynamics only the filled ones."
            )
        names = [f"{word}-up", f"{word}-down"] if spins == 2 else [word]
        cubes += [Cube(names[spin], spin, state) for spin, state in states if state is not None]
    return cubes


def _state(job: Job, word: str, spin: int) -> int | None:
    filled, chosen = job.occupation_rule.filled_states()[spin], job.settings.chosen_occupations
    state = int(word) - 1 if word.isdecimal() else filled - (word[:4] == "homo") + int(word[4:] or 0)
    moving = max((n + 1 for n, f in enumerate(chosen[spin]) if f), default=0) if chosen else filled
    return state if 0 <= state < (moving if job.settings.dynamics else job.occupation_rule.states()[spin]) else None


def cube_fields(cube: Cube, electrons: Electrons) -> Iterator[tuple[str, Array]]:
    """Names and fields. A complex orbital gives two."""
    if cube.state is None:
        densities = electrons.densities
        yield cube.name, densities.local[0] - densities.local[1] if cube.name == "spin" else densities.total_local()
        return
    at_gamma = next(channel for channel in electrons.channels if channel.spin == cube.spin)
    fields = _orbital(electrons, at_gamma, cube.state)
    names = [f"orbital-{cube.name}{part}" for part in (("-real", "-imaginary") if len(fields) == 2 else ("",))]
    yield from zip(names, fields, strict=True)


def _orbital(electrons: Electrons, channel: Channel, state: int) -> Array:
    backend, fields, mine = electrons.basis.backend, electrons.basis.fields, channel.space.my_states(channel.count)
    parts = channel.orbitals.shape[1]
    on_domain, out = backend.zeros((parts, fields.domain_size)), backend.zeros((parts, fields.size))
    if mine.start <= state < mine.stop:
        space = in_real_space(electrons.basis).spaces[channel.kpoint]
        (smooth,) = electrons.basis.overlap.smooth_batches(space, channel.orbitals[state - mine.start][None])
        on_domain[...] = space.on_points(smooth.values)[0]
    for partial, whole in zip(on_domain, out, strict=True):
        fields.collect(partial, whole)
    return out
