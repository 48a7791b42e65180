"""The input's sections and keys. None stands for a default that is worked out from the system."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_serializer,
    model_validator,
)

from gpuaimd.errors import InputError
from gpuaimd.settings.units import Quantity, read_quantity


def _quantity(kind: str, zero_allowed: bool, value: Any) -> Quantity:
    try:
        quantity = read_quantity(value, kind)
    except InputError as error:
        raise ValueError(str(error)) from None
    if quantity < 0 or (quantity == 0 and not zero_allowed):
        raise ValueError(f'"{quantity.text}" is not allowed. Give a positive {kind}.')
    return quantity


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else value


def _automatic(value: Any) -> Any:
    return None if _word(value) == "auto" else value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("is true or false, where a number is needed.")
    if isinstance(value, str) and "," in value:
        raise ValueError(f'"{value}" has a comma in its number. Use a decimal point, and no separators.')
    return value


def _pseudopotentials(value: Any) -> str | dict[str, str]:
    def source(entry: Any) -> str:
        if not isinstance(entry, str):
            raise ValueError('must be "tm", "gth", a folder, or a table such as { C = "C.upf" }.')
        if _word(entry) == "paw":
            raise ValueError('PAW is not on offer. The nearest is "tm": soft norm-conserving pseudopotentials.')
        return _word(entry) if _word(entry) in ("tm", "gth") else entry

    if isinstance(value, dict):
        return {str(element).strip().capitalize(): source(entry) for element, entry in value.items()}
    return source(value)


_AS_WRITTEN = PlainSerializer(lambda quantity: quantity.text)
Length = Annotated[float, PlainValidator(partial(_quantity, "length", False)), _AS_WRITTEN]
Time = Annotated[float, PlainValidator(partial(_quantity, "time", False)), _AS_WRITTEN]
Energy = Annotated[float, PlainValidator(partial(_quantity, "energy", False)), _AS_WRITTEN]
Temperature = Annotated[float, PlainValidator(partial(_quantity, "temperature", True)), _AS_WRITTEN]
Mass = Annotated[float, PlainValidator(partial(_quantity, "mass", False)), _AS_WRITTEN]
WallTime = Annotated[float, PlainValidator(partial(_quantity, "wall time", False)), _AS_WRITTEN]
Whole = Annotated[int, Field(ge=-(2**62), le=2**62), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=0, le=2**62), BeforeValidator(_number)]
Positive = Annotated[int, Field(ge=1, le=2**62), BeforeValidator(_number)]
Real = Annotated[float, Field(gt=0, lt=1e9, allow_inf_nan=False), BeforeValidator(_number)]
Triple = Annotated[list[Positive], Field(min_length=3, max_length=3)]
WORD, AUTO = BeforeValidator(_word), BeforeValidator(_automatic)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class System(Section):
    structure: str | None = None
    start_from: str | None = None
    periodic: bool | None = None
    xc: Annotated[str, AfterValidator(lambda name: name.strip().upper())] = "LDA"
    pseudopotentials: Annotated[Any, PlainValidator(_pseudopotentials)] = "tm"
    charge: Whole = 0
    unpaired_electrons: Annotated[Count | None, AUTO] = None
    electronic_temperature: Temperature = Field(default=read_quantity("0 K", "temperature"))
    states: Annotated[Positive | None, AUTO] = None
    state: Annotated[Literal["ground"], WORD] = "ground"


class Choice(Section):
    """A section in which one word chooses, and some keys belong to one choice alone."""

    chooser: ClassVar[str]
    own_keys: ClassVar[dict[str, tuple[str, ...]]]

    def _foreign_keys(self) -> dict[str, str]:
        chosen = getattr(self, self.chooser)
        return {key: word for word, keys in self.own_keys.items() if word != chosen for key in keys}

    @model_serializer(mode="wrap")
    def _without_foreign_keys(self, handler: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in handler(self).items() if key not in self._foreign_keys()}

    def unused_keys(self) -> list[str]:
        """They are let through, so that changing the one word is enough."""
        return sorted(self.model_fields_set & self._foreign_keys().keys())


class Basis(Choice):
    chooser = "kind"
    own_keys: ClassVar = {"grid": ("spacing", "radius", "shape"), "plane-waves": ("cutoff", "fft_grid", "kpoints")}

    kind: Annotated[Literal["grid", "plane-waves"], WORD] = "grid"
    cutoff: Annotated[Energy | None, AUTO] = None
    fft_grid: Annotated[Triple | None, AUTO] = None
    kpoints: Triple | None = None
    spacing: Annotated[Length | None, AUTO] = None
    radius: Annotated[Length | None, AUTO] = None
    shape: Annotated[Literal["spheres", "box"], WORD] = "spheres"


class Scf(Section):
    tolerance: Energy = Field(default=read_quantity("1e-9 Ha", "energy"))
    max_iterations: Positive = 100
    mixing: Annotated[Real, Field(le=1)] = 0.6
    solver: Annotated[Literal["auto", "mixing", "cg", "diis"], WORD] = "auto"


class Dynamics(Choice):
    chooser = "method"
    own_keys: ClassVar = {
        "ehrenfest": ("mu", "propagator"),
        "car-parrinello": ("electron_mass", "mass_cutoff", "harmonic_reference", "electron_damping", "annealing"),
    }

    method: Annotated[Literal["ehrenfest", "car-parrinello", "born-oppenheimer"], WORD] = "ehrenfest"
    timestep: Annotated[Time | None, AUTO] = None
    steps: Count | None = None
    duration: Time | None = None
    temperature: Temperature | None = None
    seed: Count = 0
    mu: Real = 1.0
    propagator: Annotated[Literal["aetrs", "etrs"], WORD] = "aetrs"
    electron_mass: Mass = Field(default=read_quantity("400 au", "mass"))
    mass_cutoff: Energy | None = None
    harmonic_reference: bool = False
    electron_damping: Annotated[Real, Field(le=1)] = 1.0
    annealing: Annotated[Real, Field(le=1.1)] = 1.0

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.steps is not None and self.duration is not None:
            raise ValueError("has both steps and duration. Give one of them.")
        return self


class Output(Section):
    checkpoint_every: Positive | None = None
    checkpoint_interval: WallTime = Field(default=read_quantity("10 min", "wall time"))
    trajectory_every: Positive = 1


class Parallel(Section):
    domains: Annotated[Positive | None, AUTO] = None
    state_groups: Annotated[Positive | None, AUTO] = None
    kpoint_groups: Annotated[Positive | None, AUTO] = None
    transport: Annotated[Literal["auto", "nccl", "mpi", "cuda-aware-mpi"], WORD] = "auto"


class Settings(Section):
    system: System = System()
    basis: Basis = Basis()
    scf: Scf = Scf()
    dynamics: Dynamics | None = None
    output: Output = Output()
    parallel: Parallel = Parallel()

    @model_validator(mode="after")
    def _combination_is_on_offer(self) -> Self:
        dynamics, is_smeared = self.dynamics, bool(self.system.electronic_temperature)
        if self.scf.solver in ("cg", "diis") and (is_smeared or self.system.states):
            raise ValueError('direct minimisation has only filled states. Use scf.solver = "mixing".')
        if dynamics is not None and dynamics.method == "car-parrinello":
            if is_smeared:
                raise ValueError('Car-Parrinello dynamics has no electronic temperature. Use "born-oppenheimer".')
            if dynamics.harmonic_reference and (self.basis.kind != "plane-waves" or dynamics.mass_cutoff is None):
                raise ValueError(
                    'dynamics.harmonic_reference needs plane waves and a dynamics.mass_cutoff, such as "1 Ha". On the '
                    "grid, use the mass cutoff alone."
                )
        return self

    def as_table(self) -> dict[str, Any]:
        """As it would be written in an input file."""
        return self.model_dump(exclude_none=True)


SECTIONS: dict[str, type[Section]] = {
    "system": System,
    "basis": Basis,
    "scf": Scf,
    "dynamics": Dynamics,
    "output": Output,
    "parallel": Parallel,
}
