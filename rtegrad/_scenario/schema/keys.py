"""Every key of a scenario, with its type, its default and what it means."""

import math
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field, PlainValidator, StrictBool

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.spelling import OTHER_NAMES, folded, keyword, shown
from rtegrad._input.units import METRES, SECONDS
from rtegrad._inverse.registry import OPTIMIZERS
from rtegrad._methods.registry import METHOD_NAMES
from rtegrad._scenario.schema import values
from rtegrad._scenario.schema.medium import Coefficients, Medium, Truth
from rtegrad._scenario.schema.section import Section
from rtegrad._scenario.schema.values import Integer, Number, OptionalPositive, list_of_up_to, one_of

COEFFICIENTS = ("sigma", "absorption")
_COEFFICIENT_NAMES = {name: own for name, own in OTHER_NAMES.items() if own in COEFFICIENTS}
_MICRO = dict.fromkeys(map(ord, "\u00b5\u03bc"), "u")
_FIELD = "a number, a formula or {file: PATH}"


def _count(default: int | None, most: int, description: str) -> Any:
    return Field(default, ge=1, le=most, description=description)


def _sides(value: Any) -> str | list[str]:
    if isinstance(value, list) and len(value) == 2:
        return [keyword(side, ("vacuum", "mirror")) for side in value]
    return keyword(value, ("periodic", "vacuum", "mirror"))


class Domain(Section):
    bounds: Annotated[list[list[float]], PlainValidator(values.box)] = Field(
        description="[low, high] for each of one, two or three axes"
    )
    cells: Annotated[int | list[int], values.per_axis(values.cell_count)] = Field(
        description="the number of cells along each axis"
    )
    boundary: Annotated[Any, values.per_axis(_sides)] = Field(
        "periodic", description="periodic, vacuum or mirror, for all axes or for each"
    )


class Time(Section):
    final: Number = Field(gt=0, description="the final time")
    step: OptionalPositive = Field(None, description="the time step; by default final / 100")


class Modulation(Section):
    frequencies: Annotated[
        list[Annotated[Number, Field(ge=0)]], list_of_up_to(limits.FREQUENCIES)
    ] = Field(description="a list of them, in cycles a unit of time")


def _time(value: Any) -> Any:
    if isinstance(value, str) and value.isalpha():
        return keyword(value, ("steady",))
    if not isinstance(value, dict) and ":" not in str(value):
        raise InputError(
            f"{shown(value)} is not a mapping. Write {{final: T}}, steady or {{frequencies: [f]}}."
        )
    is_modulated = isinstance(value, dict) and value.get("frequencies") is not None
    if is_modulated and value.get("final") is not None:
        raise SettingError("final", "modulated light has no final time. Keep it or frequencies.")
    return (Modulation if is_modulated else Time).model_validate(value)


def length_unit(value: Any) -> str:
    return keyword(str(value).translate(_MICRO), METRES)


LengthUnit: TypeAlias = Annotated[str, PlainValidator(length_unit)]


class Units(Section):
    length: LengthUnit = Field("mm", description="of length")
    time: Annotated[str, PlainValidator(lambda it: keyword(str(it).translate(_MICRO), SECONDS))] = (
        Field("ns", description="of time")
    )


class Point(Section):
    kind: Literal["point"] = Field(description="isotropic light from one point")
    position: values.Vector = Field(description="where the pulse starts")
    mass: Number = Field(1.0, gt=0, description="the integral of f_in")


class Beam(Section):
    kind: Literal["beam"] = Field(description="light along a direction")
    position: values.Vector = Field(description="the centre of the beam's spot")
    direction: values.Vector | None = Field(None, description="its direction; in 1D the cosine")
    width: Number = Field(0.0, ge=0, description="the diameter of a round spot")
    profile: Annotated[str, one_of(("uniform", "gaussian"))] | None = Field(
        None, description="of the spot"
    )
    size: Annotated[list[Annotated[Number, Field(ge=0)]], list_of_up_to(2)] | None = Field(
        None, description="the sides of a rectangular spot"
    )
    aperture: Number | None = Field(None, ge=0, description="its numerical aperture")
    mass: Number = Field(1.0, gt=0, description="the integral of f_in")


class Density(Section):
    kind: Literal["density"] = Field(description="the misfit of the final density")
    target: values.Target = Field(description=f"the density to match, as {_FIELD}, or simulated")


class Fluence(Section):
    kind: Literal["fluence", "absorbed"] = Field(description="the misfit of that field")
    target: values.Target = Field(description=f"the field to match, as {_FIELD}, or simulated")


class Linear(Section):
    kind: Literal["linear"] = Field(description="the integral of weight * f")
    weight: values.AnyField = Field(description=f"the weight r(x, v), as {_FIELD}")


class PhaseSpace(Section):
    kind: Literal["phase_space"] = Field(description="the misfit of f at the final time")
    target: values.Target = Field(description=f"the f to match, as {_FIELD}, or simulated")
    velocity_bins: Integer = _count(16, limits.DIRECTIONS, "the number of velocity bins in all")


class Detector(Section):
    position: values.Vector = Field(description="the detector's centre")
    radius: Number = Field(gt=0, description="the distance within which it reads")
    inner_radius: Number | None = Field(None, ge=0, description="makes it a ring")
    aperture: Number | None = Field(None, gt=0, description="the numerical aperture that it takes")


class Separations(Section):
    min_distance: Number = Field(0.0, ge=0, description="of a source from a detector")
    max_distance: OptionalPositive = Field(None, description="likewise")


def _channels(value: Any) -> Any:
    return Separations.model_validate(value) if isinstance(value, dict) else values.pairs(value)


class Window(Section):
    window: Annotated[list[float], PlainValidator(values.interval)] = Field(
        description="the first and the last second of the recording to average"
    )


def _readings(value: Any) -> Any:
    is_window = isinstance(value, dict) and "window" in value
    return Window.model_validate(value) if is_window else values.data(value)


def _unit_gain(value: Any) -> float:
    if values.number(value) != 1:
        raise InputError("a gain is 1 or free. For a known one, give it as the source's mass.")
    return 1.0


class Recording(Section):
    file: values.Text = Field(description="a SNIRF file, relative to the scenario")
    wavelength: OptionalPositive = Field(None, description="in nm; needed if there are several")
    radius: OptionalPositive = Field(None, description="of the detectors; by default 1.5 mm")
    length_unit: LengthUnit | None = Field(
        None, description="of the file's positions, in place of the unit that it names"
    )
    transform: Annotated[list[list[float]], PlainValidator(values.affine)] | None = Field(
        None, description="the matrix that takes the file's positions to the scenario's"
    )


class Detectors(Section):
    kind: Literal["detectors"] = Field(description="the mass that leaves the box at detectors")
    detectors: Annotated[list[Detector], list_of_up_to(limits.DETECTORS)] | None = Field(
        None, description="a list of {position, radius}"
    )
    gates: Annotated[int | list[float], PlainValidator(values.gates)] = Field(
        1, description="the number of equal time gates, or their edges"
    )
    channels: Annotated[Separations | list[list[int]], PlainValidator(_channels)] | None = Field(
        None, description="{min_distance, max_distance}, or a list of [source, detector]"
    )
    target: Annotated[
        values.Data | Window | values.Simulated | None, values.word_or("simulated", _readings)
    ] = Field(None, description="the readings to match, or simulated")
    scale: values.Scale = Field(
        None, description="what differences are divided by: a number (1), a file, or target"
    )
    baseline: Annotated[values.Data | Window | None, PlainValidator(_readings)] = Field(
        None, description="the instrument's readings of the starting medium"
    )
    response: Annotated[values.Data | None, PlainValidator(values.data)] = Field(
        None, description="the instrument's response, as rows of time and value"
    )
    gain: Annotated[Any, values.word_or("free", _unit_gain)] = Field(
        None, description="1, or free for an unknown factor in each channel"
    )
    misfit: Annotated[str, one_of(("difference", "log", "poisson"))] | None = Field(
        None, description="how readings are compared with the target"
    )


def _initial(value: Any) -> Any:
    if isinstance(value, dict) and ("kind" in value or "position" in value):
        return values.by_kind(value, {"point": Point, "beam": Beam})
    return values.field_value(value)


KINDS: dict[str, type[Section]] = {
    "density": Density,
    "linear": Linear,
    "phase_space": PhaseSpace,
    "detectors": Detectors,
    "fluence": Fluence,
    "absorbed": Fluence,
}
Initial: TypeAlias = Annotated[values.FieldValue | Point | Beam, PlainValidator(_initial)]
Objective: TypeAlias = Annotated[
    Density | Linear | PhaseSpace | Detectors | Fluence,
    PlainValidator(lambda it: values.by_kind(it, KINDS)),
]


class Experiment(Section):
    initial: Initial | None = Field(None, description="its f_in; by default the scenario's")
    objective: Objective | None = Field(None, description="its J; by default the scenario's")


class Fvm(Section):
    order: Integer = _count(1, 5, "the order of accuracy")
    refine: Integer = _count(1, limits.REFINEMENT, "divides each cell and the step")
    velocities: Integer = Field(
        32, ge=2, le=limits.DIRECTIONS, description="the number of directions in all"
    )


class Solver(Section):
    method: Annotated[str, one_of(METHOD_NAMES)] = Field("coupled", description="the method")
    particles: Integer = _count(10**6, limits.PARTICLES, "samples for each run and experiment")
    runs: Integer = _count(1, limits.RUNS, "independent runs to average")
    seed: Integer = Field(0, ge=0, description="the seed of all random numbers")
    tolerance: OptionalPositive = Field(None, description="the |stderr| / |gradient| to reach")
    max_seconds: OptionalPositive = Field(None, description="when to stop and keep the result")
    fvm: Fvm = Field({}, validate_default=True, description="fvm's scheme")
    coarsen: Integer | None = _count(None, 1024, "cells along each side of a Jacobian's cell")
    similarity: StrictBool | None = Field(None, description="false turns reciprocal's shortcut off")


class Bounds(Section):
    sigma: values.Range = Field([0.0, math.inf], description="the range of sigma")
    absorption: values.Range = Field([0.0, math.inf], description="the range of the absorption")


def _bounds(value: Any) -> Any:
    if isinstance(value, dict):
        own = {_COEFFICIENT_NAMES.get(name, name): pair for name, pair in value.items()}
        if len(own) < len(value):
            raise InputError("one coefficient is given by both of its names. Keep one.")
        return Bounds.model_validate(own)
    return values.coefficient_range(value)


def _coefficient(value: Any) -> str:
    if folded(str(value)) in ("musp", "mu_sp", "reduced_sigma"):
        raise InputError(
            "the reduced scattering is not an unknown of its own. Write sigma or mus: g is fixed, "
            "so the fit is the same, and a fit of tissues reports the reduced sigma too."
        )
    return _COEFFICIENT_NAMES.get(folded(str(value))) or keyword(value, COEFFICIENTS)


class Regularization(Section):
    kind: Annotated[str, one_of(("l2", "h1", "tv"))] = Field("h1", description="the penalty")
    weight: Number = Field(0.0, ge=0, description="the penalty's factor")


class Optimize(Section):
    method: Annotated[str, one_of(OPTIMIZERS)] | None = Field(None, description="the optimizer")
    unknowns: Annotated[list[Annotated[str, PlainValidator(_coefficient)]], list_of_up_to(2)] = (
        Field(["sigma"], description="the coefficients to find")
    )
    goal: Annotated[str, one_of(("minimize", "maximize"))] = Field(
        "minimize", description="what to do to the objective"
    )
    bounds: Annotated[list[float] | Bounds, PlainValidator(_bounds)] = Field(
        [0.0, math.inf], description="the range of the unknowns, or one for each"
    )
    iterations: Integer = _count(100, limits.ITERATIONS, "the most iterations")
    smoothing: Number | None = Field(
        None, ge=0, description="the length that steps are smoothed over"
    )
    regularization: Regularization = Field(
        {}, validate_default=True, description="a penalty on the unknowns"
    )
    per: Annotated[str, one_of(("cell", "tissue"))] | None = Field(
        None, description="what has a value of its own: each cell, or each tissue"
    )
    where: values.AnyField | None = Field(None, description="cells where it is 0 do not change")


class Root(Section):
    name: values.Text | None = Field(
        None, description="names the results; by default the file's stem"
    )
    units: Units | None = Field(None, description="the units, as {length, time}")
    domain: Domain = Field(description="the box, as {bounds, cells, boundary}")
    time: Annotated[Time | Modulation | Literal["steady"], PlainValidator(_time)] = Field(
        description="the duration, as {final, step}; or steady, or {frequencies}"
    )
    medium: Medium = Field(description="the coefficients, as {sigma, absorption, ...}")
    initial: Initial | None = Field(None, description=f"f_in, as {_FIELD}, a point or a beam")
    sources: Annotated[list[Initial], list_of_up_to(limits.EXPERIMENTS)] | None = Field(
        None, description="several sources that share the objective"
    )
    recording: Recording | None = Field(None, description="optodes and readings from a SNIRF file")
    objective: Objective | None = Field(None, description="the objective J")
    experiments: Annotated[list[Experiment], list_of_up_to(limits.EXPERIMENTS)] | None = Field(
        None, description="several sources and objectives on one medium"
    )
    truth: Truth | None = Field(None, description="the medium that simulated data come from")
    baseline_medium: Coefficients | None = Field(
        None, description="the medium that objective.baseline was read in, if not the start"
    )
    solver: Solver = Field({}, validate_default=True, description="how to compute")
    optimize: Optimize = Field({}, validate_default=True, description="how to find the medium")
