"""The keys of the medium, and of the truth that simulated data come from."""

from typing import Annotated, Any, TypeAlias

from pydantic import Field, PlainValidator

from rtegrad._errors import InputError, SettingError
from rtegrad._input import limits
from rtegrad._input.spelling import shown
from rtegrad._scenario.schema import values
from rtegrad._scenario.schema.section import Section
from rtegrad._scenario.schema.values import AnyField, Integer, Number, Property, one_of


class TissueCoefficients(Section):
    sigma: Number | None = Field(None, ge=0, description="the scattering coefficient")
    reduced_sigma: Number | None = Field(None, ge=0, description="sigma (1 - g)")
    absorption: Number | None = Field(None, ge=0, description="the absorption coefficient")


class Tissue(TissueCoefficients):
    name: values.Text | None = Field(None, description="names it in results and figures")
    anisotropy: Number | None = Field(None, gt=-1, le=1, description="the Henyey-Greenstein g")
    index: Number | None = Field(None, gt=0, description="the refractive index")


def _by_label(section: type[Section]) -> PlainValidator:
    def validate(given: Any) -> dict[int, Section]:
        if not isinstance(given, dict) or not given:
            raise InputError(f"{shown(given)} is not a table of tissues. Write 1: {{sigma: ...}}.")
        tissues = {}
        for label, tissue in given.items():
            if not label.isdecimal() or not 0 < int(label[:12]) <= limits.LABEL:
                message = f"a tissue's label is a whole number from 1 to {limits.LABEL:,}."
                raise SettingError(label, f"{message} Label 0 is the outside, and has no tissue.")
            if not isinstance(tissue, dict) or int(label) in tissues:
                raise SettingError(label, "give each label once, as in 1: {sigma: ...}.")
            tissues[int(label)] = section.model_validate(tissue)
        return tissues

    return PlainValidator(validate)


Tissues: TypeAlias = Annotated[dict[int, Tissue], _by_label(Tissue)]
TrueTissues: TypeAlias = Annotated[dict[int, TissueCoefficients], _by_label(TissueCoefficients)]


class Coefficients(Section):
    sigma: AnyField | None = Field(None, description="the scattering coefficient")
    reduced_sigma: AnyField | None = Field(None, description="sigma (1 - g), in place of sigma")
    absorption: AnyField | None = Field(None, description="the absorption coefficient")


class Medium(Coefficients):
    anisotropy: Property = Field(0.0, description="the Henyey-Greenstein g")
    speed: Number | None = Field(None, gt=0, description="the speed of light where the index is 1")
    index: Property | None = Field(None, description="the refractive index")
    outside_index: Number | None = Field(None, gt=0, description="the index outside the body")
    labels: AnyField | None = Field(None, description="each cell's tissue; 0 is outside")
    tissues: Tissues | None = Field(None, description="the properties of each label")
    surface: Annotated[str, one_of(("cells", "smooth"))] | None = Field(
        None, description="the surface against label 0: the cells' faces, or the shape they sample"
    )


class Truth(Coefficients):
    tissues: TrueTissues | None = Field(None, description="the true coefficients of some labels")
    noise: Number = Field(0.0, ge=0, description="Gaussian noise, relative to each value")
    particles: Integer | None = Field(
        None, ge=1, le=limits.PARTICLES, description="paths for each experiment's data"
    )
    seed: Integer = Field(0, ge=0, description="the seed of the data and their noise")
