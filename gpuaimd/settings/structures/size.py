"""The most atoms that a structure may have."""

from gpuaimd.errors import InputError

MOST_ATOMS = 10_000


def check_atom_count(count: int, origin: str) -> None:
    """Refuse a structure with too many atoms, before any work that grows with their number."""
    if count > MOST_ATOMS:
        raise InputError(f"{origin} has {count:,} atoms, and the limit is {MOST_ATOMS:,}. Use a smaller system.")
