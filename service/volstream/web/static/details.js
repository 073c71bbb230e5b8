// The cards about the selected asset or basket. `width` is that of a wide card's content, in pixels.

import { Plot } from "./charts.js";
import { badge, facts, html, moment, number, table, whole, words } from "./dom.js";

const card = (size, title, ...parts) => html("div", { class: `card ${size}` }, html("h3", {}, title), ...parts);
const note = (text) => html("p", {}, text);
const percent = (share) => `${Number((100 * share).toPrecision(3))}%`;
const part = (width, count) => (innerWidth > 1000 ? (width - 20 * count) / count : width);

function summary(name, estimate, subtitle, pairs) {
  return html("div", { class: "card wide" },
    html("div", { class: "title" }, html("h2", {}, name), badge(estimate.status), html("span", {}, subtitle)),
    html("dl", { class: "facts" }, ...facts(pairs)),
    ...estimate.warnings.map((text) => html("p", { class: "warning" }, text)));
}

// Ticks are evenly spaced, so that nights and weekends leave no holes.
function overTime(label, times, ys, width, height) {
  const xs = times.map((_, k) => k), long = times.at(-1) - times[0] > 10 * 86400e3;
  const xText = (k) => (k in times ? moment(times[k]).slice(0, long ? 10 : 19) : "");
  return [new Plot({ label, width, height, xs, ys, xText, xSpacing: long ? 90 : 140 }), xs];
}

function returnsCard(history, width) {
  const title = "Returns, and ± volatility with its 5–95% band";
  if (history.time.length < 2) return card("wide", title, note("Too few ticks to draw."));
  const { log_return: returns, volatility, volatility_low: low, volatility_high: high } = history;
  const reach = Math.max(...returns.map(Math.abs), ...volatility.map((value) => 1.5 * value));
  const [plot, xs] = overTime(title, history.time, [-reach, reach], width, 190);
  plot.stems(xs, returns);
  for (const sign of [1, -1]) {
    const signed = (values) => values.map((value) => sign * Math.min(value, reach));
    plot.band(xs, signed(low), signed(high)).line(xs, signed(volatility));
  }
  return card("wide", title, plot.node);
}

function densityCard(forecast, width) {
  const title = "Density of the next return";
  if (!forecast) return card("", title, note("It needs a return other than 0."));
  const xs = forecast.density.map((point) => point.value), ys = forecast.density.map((point) => point.pdf);
  const plot = new Plot({ label: title, width, height: 150, xs, ys: [0, ...ys] }).area(xs, ys, "band");
  forecast.risks.forEach(({ level, value_at_risk: loss }, row) => {
    const end = xs.findIndex((x) => x > -loss);
    plot.area([...xs.slice(0, end), -loss], ys.slice(0, end + 1), "tail").mark(-loss, `VaR ${percent(level)}`, row);
  });
  return card("", title, plot.line(xs, ys).node, riskTable(forecast.risks));
}

const riskTable = (risks) => table(
  ["Level", "Value at risk", "Expected shortfall"],
  risks.map((risk) => [percent(risk.level), number(risk.value_at_risk), number(risk.expected_shortfall)]));

function calibrationCard({ pit_counts: counts, calibration, residual_tests: tests }, width) {
  const title = "Calibration", total = counts.reduce((sum, count) => sum + count), bins = counts.length;
  if (!total) return card("", title, note("No return has been scored yet."));
  const even = total / bins, spread = 1.96 * Math.sqrt(even * (1 - 1 / bins));
  const plot = new Plot({ label: title, width, height: 150, xs: [0, 1], ys: [0, even + spread, ...counts] });
  plot.band([0, 1], Array(2).fill(Math.max(even - spread, 0)), Array(2).fill(even + spread));
  counts.forEach((count, k) => plot.area([(k + 0.1) / bins, (k + 0.9) / bins], [count, count], "bar"));
  const failed = tests.filter((test) => test.p_value < 0.01).map((test) => words(test.name));
  const verdict = tests.length ? ` Residual tests below p = 0.01: ${failed.join(", ") || "none"}.` : "";
  return card("", title, plot.node, note(
    `Where the last ${total} returns fell in their forecasts. About 95% of bars should end in the band. ` +
    `Drift score ${calibration.toFixed(1)}.${verdict}`));
}

function parametersCard({ parameters, pinned, versions, estimate, refit_error: error }, width) {
  const plots = Object.entries(parameters).map(([name, value]) => {
    const title = `${name} = ${number(value)}${pinned.includes(name) ? " (pinned)" : ""}`;
    const known = versions.filter((version) => version.version > 0 && name in version.parameters);
    if (!known.length) return html("div", {}, title);
    const end = Math.max(estimate.count, known.at(-1).from_count + 1); // so that a new version has some width
    const xs = known.flatMap((version, k) => [version.from_count, known[k + 1]?.from_count ?? end]);
    const steps = (errors) => known.flatMap((version) =>
      Array(2).fill(version.parameters[name] + errors * (version.standard_errors[name] ?? 0)));
    const plot = new Plot({ label: name, width, height: 80, xs, ys: [...steps(-1), ...steps(1)] });
    return html("div", {}, title, plot.band(xs, steps(-1), steps(1)).line(xs, steps(0)).node);
  });
  return card("wide", "Parameters by tick number, ± one standard error",
    html("div", { class: "multiples" }, ...plots),
    error ? html("p", { class: "warning" }, `The latest refit was not adopted: ${error}`) : "");
}

export function assetCards(asset, width) {
  const { estimate } = asset, yearly = estimate.annualised_volatility;
  return [
    summary(estimate.asset, estimate, asset.model, [
      ["Volatility per period", number(estimate.volatility)],
      ["5–95% band", `${number(estimate.volatility_low)} – ${number(estimate.volatility_high)}`],
      ["Next period", number(estimate.next_volatility)],
      ...(yearly === null ? [] : [["Annualised", number(yearly)]]),
      ["Ticks", whole(estimate.count)],
      ["Parameter version", `${estimate.parameter_version}${asset.refit_pending ? ", refit due" : ""}`],
    ]),
    returnsCard(asset.history, width),
    densityCard(asset.forecast, part(width, 2)),
    calibrationCard(asset, part(width, 2)),
    parametersCard(asset, part(width, 3)),
  ];
}

function basketPlots({ time, average_volatility: average, portfolio_volatility: own, common_factor: factor }, width) {
  if (time.length < 2) return [card("wide", "Volatility", note("Too few periods to draw."))];
  const title = "Members' average volatility (blue), and the portfolio's (amber)";
  const [first, xs] = overTime(title, time, [0, ...average, ...own], width, 190);
  const [second] = overTime("Common factor", time, factor, width, 120);
  return [
    card("wide", title, first.line(xs, average).line(xs, own, "second").node),
    card("wide", "Common factor, in log variance", second.line(xs, factor).node),
  ];
}

export function basketCards({ estimate, history, members, member_count: count }, width) {
  const rows = members.map((member) => [member.asset,
    ...[member.weight, member.loading, member.common_share, member.volatility_contribution].map(number)]);
  return [
    summary(estimate.basket, estimate, `${whole(count)} members`, [
      ["Average volatility", number(estimate.average_volatility)],
      ["Next period", number(estimate.next_average_volatility)],
      ["Portfolio volatility", number(estimate.portfolio_volatility)],
      ["Weight covered", percent(estimate.covered_weight)],
      ["Periods", whole(estimate.count)],
    ]),
    ...basketPlots(history, width),
    card("wide", "Portfolio risk in the next period", riskTable(estimate.portfolio_risks)),
    card("wide", count > rows.length ? `The ${rows.length} largest contributors` : "Members",
      table(["Asset", "Weight", "Loading", "Common share", "Contribution"], rows)),
  ];
}
