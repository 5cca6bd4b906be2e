"""Gradients of misfits that are not sums of squares, by methods that have noise."""

from dataclasses import replace

from rtegrad._methods.estimate import Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.instrument_misfits import InstrumentMisfit

_STREAM = 2**30  # sets the anchors' random numbers apart from the gradient's


def anchored(model: ForwardModel, request: Request) -> ForwardModel:
    """The model, with each such misfit expanded about readings from a run of their own."""
    misfits = [one.misfit for one in model.problem.experiments]
    if not any(isinstance(one, InstrumentMisfit) for one in misfits) or not model.method.has_noise:
        return model
    stream = (request.stream[0], request.stream[1] + _STREAM)
    asked = replace(request.whole(), smooth=True, rough=True, stream=stream)
    share = model.solver.max_seconds and model.solver.max_seconds / 4
    solutions = model.using(tolerance=None, max_seconds=share).predict(asked).solutions
    misfits = [
        one.about(found.measurement.value) if isinstance(one, InstrumentMisfit) else one
        for one, found in zip(misfits, solutions, strict=True)
    ]
    return replace(model, problem=model.problem.with_misfits(misfits))
