"""From a forecast request to its reply."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from volkernels.forecast.laws import Law
from volkernels.forecast.predict import predict
from volkernels.simd.counter import generator
from volstream import limits
from volstream.baskets import surprises
from volstream.engine import horizons
from volstream.engine.assets import Asset
from volstream.errors import WrongState
from volstream.v1.estimates_pb2 import Estimate
from volstream.v1.service_pb2 import GetForecastRequest, GetForecastResponse, Term

_QUANTILE_LEVELS, _RISK_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99), (0.01, 0.05)
_GRID_SIZE = 101


def check_horizon(horizon: int) -> int:
    """In periods. 0 means 1."""
    if not 0 <= horizon <= limits.HORIZON:
        raise ValueError(f"horizon must lie between 1 and {limits.HORIZON}, not {horizon}")
    return horizon or 1


def _check_levels(levels: Sequence[float], field: str) -> Sequence[float]:
    limits.check_count(len(levels), limits.FORECAST_LEVELS, field)
    for level in levels:
        if not limits.SMALLEST_LEVEL <= level <= 1 - limits.SMALLEST_LEVEL:
            raise ValueError(
                f"{field} must lie between {limits.SMALLEST_LEVEL:g} and 1 less that, not {level}"
            )
    return levels


def prepare(
    request: GetForecastRequest, asset: Asset, estimate: Estimate, lift: float
) -> Callable[[], GetForecastResponse]:
    """Checks the request and copies the asset's state. The result may be called on any thread.

    `lift` is what the asset's peers add to the log of its next variance.
    """
    if request.horizons and request.horizon:
        raise ValueError("give horizon or horizons, not both")
    limits.check_count(len(request.horizons), limits.HORIZONS, "horizons")
    names = list(request.horizons) or [str(check_horizon(request.horizon))]
    quantile_levels = _check_levels(request.quantile_levels or _QUANTILE_LEVELS, "quantile_levels")
    risk_levels = _check_levels(request.risk_levels or _RISK_LEVELS, "risk_levels")
    grid_size = request.grid_size if request.HasField("grid_size") else _GRID_SIZE
    limits.check_count(max(len(request.points), grid_size), limits.GRID_POINTS, "points")
    if grid_size < 0 or not all(map(math.isfinite, request.points)):
        raise ValueError("points must be finite, and grid_size not negative")
    if not asset.state["size"]:
        raise WrongState(f"{asset.name!r} has had no return other than 0, so its scale is unknown")
    model, params, particles = asset.group.model, asset.params, asset.particles()
    spans = [horizons.span(asset, name) for name in names]
    outlooks = [asset.outlook(span.periods) for span in spans]
    for outlook in outlooks if lift else ():
        outlook.seasonals[:] *= surprises.factors(lift, len(outlook.seasonals))
    key, count = int(asset.state["key"]), asset.count

    def term(name: str, span: horizons.Span, law: Law) -> Term:
        found = Term(name=name, horizon=span.periods, end_time_unix_nanos=span.end)
        found.mean, found.standard_deviation = law.mean, law.sd
        for level in quantile_levels:
            found.quantiles.add(level=level, value=law.quantile(level))
        for level in risk_levels:
            value_at_risk, shortfall = law.risk(level)
            found.risks.add(level=level, value_at_risk=value_at_risk, expected_shortfall=shortfall)
        return found

    def compute() -> GetForecastResponse:
        laws = [predict(model, params, particles, outlook, generator(key, count)) for outlook in outlooks]
        terms, law = list(map(term, names, spans, laws)), laws[0]
        reply = GetForecastResponse(
            estimate=estimate,
            horizon=terms[0].horizon,
            end_time_unix_nanos=terms[0].end_time_unix_nanos,
            mean=law.mean,
            standard_deviation=law.sd,
            quantiles=terms[0].quantiles,
            risks=terms[0].risks,
            terms=terms if request.horizons else (),
        )
        points = np.array(request.points)
        if grid_size and not len(points):
            points = np.linspace(law.quantile(0.001), law.quantile(0.999), grid_size)
        for point, pdf, cdf in zip(
            points.tolist(), law.pdf(points).tolist(), law.cdf(points).tolist(), strict=True
        ):
            reply.density.add(value=point, pdf=pdf, cdf=cdf)
        return reply

    return compute
