"""What the page says, section by section."""

import math

import numpy as np

from volkernels.diagnostics.residuals import FEWEST_RESIDUALS, autocorrelations
from volstream.feeds.times import to_text
from volstream.offline.checking import Diagnosis
from volstream.offline.fitting import FitResult
from volstream.report import axes, charts, markup, words
from volstream.report.analysis import Analysis
from volstream.report.markup import figure, paragraph, section, table


def _percent(value: float) -> str:
    return f"{100 * value:#.3g}".rstrip(".") + "%"


def _overview(analysis: Analysis) -> list[str]:
    series, fit, coming = analysis.series, analysis.fit, analysis.forecasts[0]
    about = f"{fit.observations:,} returns"
    if series.times is not None:
        first, last = (to_text(int(time)).removesuffix("T00:00:00Z") for time in series.times[[0, -1]])
        about += f" from {first} to {last}"
    if missing := len(series.returns) - fit.observations:
        about += f", and {missing:,} missing"
    headlines = {
        "Latest volatility": analysis.filtered.volatility[-1],
        "Next period's volatility": analysis.filtered.next_volatility[-1],
        "Median volatility": np.median(analysis.smoothed.volatility),
        "1% value at risk, next period": coming.value_at_risk(0.01),
    }
    return [
        paragraph(f"{about}. Model {fit.model}. Figures are log returns for one period, not annualised."),
        markup.headlines({name: _percent(value) for name, value in headlines.items()}),
    ]


def _history(analysis: Analysis) -> list[str]:
    series, filtered, smoothed = analysis.series, analysis.filtered, analysis.smoothed
    time = axes.timeline(series.times, len(series.returns))
    scale = axes.covering(filtered.volatility_high, smoothed.volatility_high, percent=True)
    returns = f"From {_percent(np.nanmin(series.returns))} to {_percent(np.nanmax(series.returns))}."
    paths = {
        "Filtered volatility": (filtered, "the returns up to that time"),
        "Smoothed volatility": (smoothed, "all the returns, later ones included"),
    }
    return [section("Returns", figure(charts.returns(series.returns, time), returns))] + [
        section(
            title,
            figure(charts.volatility(title, path, time, scale), f"Given {given}, with a 5% to 95% band."),
        )
        for title, (path, given) in paths.items()
    ]


def _forecast(analysis: Analysis) -> str:
    caption = "The latest returns, summed, and where the sum may go: the median, and 50%, 90% and 98% bands."
    rows = []
    for one in analysis.forecasts:
        risks = (
            one.standard_deviation,
            one.value_at_risk(0.05),
            one.value_at_risk(0.01),
            one.expected_shortfall(0.01),
        )
        rows.append([str(one.horizon), *map(_percent, risks)])
    header = (
        "Periods ahead",
        "Standard deviation",
        "5% value at risk",
        "1% value at risk",
        "1% expected shortfall",
    )
    return section(
        "Forecast",
        figure(charts.fan(analysis.series.returns, analysis.forecasts), caption),
        table(header, rows, range(5)),
        paragraph(
            "The loss exceeds the 1% value at risk once in a hundred times; expected shortfall is its mean "
            "when it does. Bands and forecasts take the estimated parameters as known.",
            "note",
        ),
    )


def _standard_error(fit: FitResult, name: str) -> str:
    if name not in fit.stderr:
        return "fixed"
    return f"{fit.stderr[name]:.2g}" if math.isfinite(fit.stderr[name]) else "unknown"


def _estimates(fit: FitResult) -> str:
    rows = [
        (n, f"{value:.5g}", _standard_error(fit, n), words.parameter(n)) for n, value in fit.params.items()
    ]
    parts = [
        table(("Parameter", "Estimate", "Standard error", "Meaning"), rows, range(1, 3)),
        paragraph(
            f"Log-likelihood {fit.loglik:.2f} ± {fit.loglik_error:.2f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}."
        ),
    ]
    if not all(map(math.isfinite, fit.stderr.values())):
        parts.append(paragraph("An error is unknown on a boundary, or where the likelihood is flat.", "note"))
    return section("Estimates", *parts)


def _shapes(diagnosis: Diagnosis) -> str:
    found, lags = diagnosis.residuals[~np.isnan(diagnosis.residuals)], len(diagnosis.sample_autocorrelation)
    squares = charts.correlogram(
        "Squared returns", diagnosis.sample_autocorrelation, diagnosis.implied_autocorrelation
    )
    figures = [
        figure(
            charts.qq_plot(found),
            "QQ plot. Ends that leave the line are tails that the model gets wrong.",
        ),
        figure(
            squares,
            "Squared returns: the sample (bars) and the model (line). Kurtosis is "
            f"{diagnosis.sample_kurtosis:.1f} in the sample and {diagnosis.implied_kurtosis:.1f} implied.",
        ),
    ]
    for title, values in (("Residuals", found), ("Squared residuals", found**2)):
        chart = charts.correlogram(
            title, autocorrelations(values, lags), np.zeros(lags), 1.96 / len(found) ** 0.5
        )
        figures.append(figure(chart, f"{title}. By chance, one bar in twenty leaves the band."))
    about = (
        "A residual says how surprising a return was, given the forecast just before it. If the model is "
        "right, residuals are independent and standard normal."
    )
    return section("QQ plot and correlograms", paragraph(about), markup.side_by_side(*figures))


def _tests(diagnosis: Diagnosis) -> str:
    if not diagnosis.tests:
        return section("Residual tests", paragraph("The residuals do not vary, so they cannot be tested."))
    rows, rejected = [], []
    for name, statistic, p_value in diagnosis.tests.values():
        shown = "< 0.001" if p_value < 0.001 else f"{p_value:.3f}"
        rows.append((words.test_name(name), f"{statistic:.4g}", shown, words.verdict(name, p_value)))
        if p_value < words.LEVEL:
            rejected.append(words.test_name(name))
    about = (
        f"{len(rejected)} of {len(rows)} tests reject the model at the {words.LEVEL:.0%} level. A right "
        "model fails one now and then by chance, and a long series exposes even small faults."
    )
    header = "Test", "Statistic", "p-value", "What it means"
    return section("Residual tests", paragraph(about), table(header, rows, range(1, 3), rejected))


def render(analysis: Analysis) -> str:
    """The report as one HTML document, which needs no script and no other file."""
    parts = _overview(analysis)
    if not analysis.fit.converged:
        parts.append(
            paragraph("The search for the parameters did not converge: treat all this with care.", "bad")
        )
    parts += [*_history(analysis), _forecast(analysis), _estimates(analysis.fit)]
    if analysis.diagnosis is None:
        parts.append(section("Residual tests", paragraph(f"They need at least {FEWEST_RESIDUALS} returns.")))
    else:
        parts += [_shapes(analysis.diagnosis), _tests(analysis.diagnosis)]
    return markup.document(f"Volatility of {analysis.series.name}", *parts)
