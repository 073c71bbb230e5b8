// The cards about the selected asset.

import { Plot, inPercent } from "./charts.js";
import { FEWEST_POINTS, breachesCard, overTime, part, riskTable, summary, yearlyScale } from "./details.js";
import { card, facts, html, level, note, number, percent, warnings, whole, words } from "./dom.js";

// A history holds each forecast's size and where the return fell in it, but not the forecast's quantiles.
function returnsCard({ history, forecast }, width) {
  const multiple = forecast ? forecast.risks[0].value_at_risk / forecast.standard_deviation : 0;
  const limits = history.pit.map((pit, k) => (k && pit !== null ? multiple * history.next_volatility[k - 1] : null));
  return breachesCard({
    times: history.time,
    returns: history.log_return,
    limits,
    breached: history.pit.map((pit, k) => limits[k] !== null && pit < 0.01),
    text: { axis: inPercent, value: percent },
    remark: "Breaches are as served; the line has today's shape of tail.",
  }, width);
}

function volatilityCard({ history, estimate }, width) {
  const [scale, unit] = yearlyScale(history.time);
  const title = `Volatility, % ${unit}, with its 5–95% band`;
  if (history.time.length < FEWEST_POINTS) return card("", title, note("Too few ticks to draw."));
  const top = 1.6 * Math.max(...history.volatility); // the band is very wide at first
  const scaled = (values) => values.map((value) => scale * Math.min(value, top));
  const [plot, xs] = overTime(title, history.time, [0, ...scaled(history.volatility_high)], width, 160);
  plot.band(xs, scaled(history.volatility_low), scaled(history.volatility_high));
  return card("", title, plot.line(xs, scaled(history.volatility)).node);
}

function fanCard(fan, width) {
  const title = "Forecast return, by periods ahead";
  if (!fan.length) return card("", title, note("It needs a return other than 0."));
  const xs = [0, ...fan.map((term) => term.horizon)], edge = (k) => [0, ...fan.map((term) => term.quantiles[k])];
  const plot = new Plot({ label: title, width, height: 140, xs, ys: [...edge(0), ...edge(6)], yText: inPercent });
  for (const k of [0, 1, 2]) plot.band(xs, edge(k), edge(6 - k));
  return card("", title, plot.line(xs, edge(3)).node, note("The bands hold 50%, 90% and 98% of it."));
}

function densityCard(forecast, width) {
  const title = "Density of the next return";
  if (!forecast) return card("", title, note("It needs a return other than 0."));
  const xs = forecast.density.map((point) => point.value), ys = forecast.density.map((point) => point.pdf);
  const plot = new Plot({ label: title, width, height: 130, xs, ys: [0, ...ys], xText: inPercent });
  plot.area(xs, ys, "band");
  forecast.risks.forEach((risk, row) => {
    const edge = -risk.value_at_risk, end = xs.findIndex((x) => x > edge);
    plot.area([...xs.slice(0, end), edge], ys.slice(0, end + 1), "tail").mark(edge, level(risk.level), row);
  });
  return card("", title, plot.line(xs, ys).node, riskTable(forecast.risks, percent));
}

function calibrationCard({ pit_counts: counts, calibration, residual_tests: tests }, width) {
  const title = "Calibration", total = counts.reduce((sum, count) => sum + count), bins = counts.length;
  if (total < FEWEST_POINTS) return card("", title, note("Too few returns have been scored to draw."));
  const even = total / bins, spread = 1.96 * Math.sqrt(even * (1 - 1 / bins));
  const plot = new Plot({ label: title, width, height: 130, xs: [0, 1], ys: [0, even + spread, ...counts] });
  plot.band([0, 1], Array(2).fill(Math.max(even - spread, 0)), Array(2).fill(even + spread));
  counts.forEach((count, k) => plot.area([(k + 0.1) / bins, (k + 0.9) / bins], [count, count], "bar"));
  const failed = tests.filter((test) => test.p_value < 0.01).map((test) => words(test.name));
  const verdict = tests.length ? ` Residual tests below p = 0.01: ${failed.join(", ") || "none"}.` : "";
  return card("", title, plot.node, note(
    `Where the last ${total} returns fell in their forecasts. About 95% of bars should end in the band. ` +
    `Drift score ${calibration.toFixed(1)}.${verdict}`));
}

function parametersCard({ parameters, pinned, versions, estimate, refit_error: error }, width) {
  const plots = [], plain = [];
  for (const [name, value] of Object.entries(parameters)) {
    const text = `${number(value)}${pinned.includes(name) ? " (pinned)" : ""}`;
    const known = versions.filter((version) => version.version > 0 && name in version.parameters);
    if (new Set(known.map((version) => version.from_count)).size < 2) {
      plain.push([name, text]);
      continue;
    }
    const end = Math.max(estimate.count, 1.05 * known.at(-1).from_count); // so that a new version shows
    const xs = known.flatMap((version, k) => [version.from_count, known[k + 1]?.from_count ?? end]);
    const steps = (errors) => known.flatMap((version) =>
      Array(2).fill(version.parameters[name] + errors * (version.standard_errors[name] ?? 0)));
    const plot = new Plot({ label: name, width, height: 80, xs, ys: [...steps(-1), ...steps(1)] });
    plots.push(html("div", {}, `${name} = ${text}`, plot.band(xs, steps(-1), steps(1)).line(xs, steps(0)).node));
  }
  return card("wide", plots.length ? "Parameters by tick number, ± one standard error" : "Parameters",
    html("dl", { class: "facts" }, ...facts(plain)),
    html("div", { class: "multiples" }, ...plots),
    ...warnings(error ? [`The latest refit was not adopted: ${error}`] : []));
}

export function assetCards(asset, width) {
  const { estimate, forecast } = asset, yearly = estimate.yearly_volatility ?? estimate.annualised_volatility;
  const shown = (value) => percent(yearly ? (value * yearly) / estimate.volatility : value);
  return [
    summary(estimate.asset, estimate.status, asset.model, [
      [`Volatility, a ${yearly ? "year" : "period"}`, shown(estimate.volatility)],
      ["5–95% band", `${shown(estimate.volatility_low)} – ${shown(estimate.volatility_high)}`],
      ["Next period", percent(estimate.next_volatility)],
      ...(forecast ? [["1% value at risk", percent(forecast.risks[0].value_at_risk)]] : []),
      ["Ticks", whole(estimate.count)],
      ["Parameter version", `${estimate.parameter_version}${asset.refit_pending ? ", refit due" : ""}`],
    ], estimate.warnings),
    returnsCard(asset, width),
    volatilityCard(asset, part(width, 2)),
    fanCard(asset.fan, part(width, 2)),
    densityCard(forecast, part(width, 2)),
    calibrationCard(asset, part(width, 2)),
    parametersCard(asset, innerWidth > 1000 ? (width - 24) / 3 : width),
  ];
}
