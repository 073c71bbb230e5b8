// The cards about the selected basket.

import { inPercent, short } from "./charts.js";
import { FEWEST_POINTS, breachesCard, overTime, part, riskTable, summary, yearlyScale } from "./details.js";
import { card, duration, html, money, note, number, percent, svg, table, whole } from "./dom.js";

const BARS = 12;

function light({ traffic_light: zone, recent_breaches: breaches, recent_periods: periods }) {
  const text = zone === "unknown" ? "too early" : `${zone}: ${breaches} in ${periods}`;
  return html("span", { class: `light ${zone}` }, text);
}

function contributionsCard(members, total, text) {
  const title = "Contributions to volatility", shown = members.slice(0, BARS);
  if (!total) return card("", title, note("No member has a forecast yet."));
  const parts = shown.map((member) => member.volatility_contribution);
  const names = shown.map((member) => member.asset), rest = total - parts.reduce((sum, value) => sum + value);
  if (members.length > BARS) names.push("all others"), parts.push(rest);
  const low = Math.min(0, ...parts), span = Math.max(0, ...parts) - low;
  const bar = (value) => svg("svg", { viewBox: "0 0 100 10", preserveAspectRatio: "none", class: "share" },
    svg("rect", {
      class: value < 0 ? "hedge" : "bar",
      x: (100 * (Math.min(value, 0) - low)) / span, width: (100 * Math.abs(value)) / span, height: 10,
    }));
  return card("bars", title,
    table(["Asset", "", "Part", "Share"],
      parts.map((value, k) => [names[k], bar(value), text(value), `${((100 * value) / total).toFixed(0)}%`])));
}

function correlationsCard({ assets, rows }, count, width) {
  const title = count > assets.length ? `Correlations of the ${assets.length} largest` : "Correlations";
  if (assets.length < 2) return card("", "Correlations", note("They need two members with forecasts."));
  const margin = 62, cell = Math.min((width - margin) / assets.length, 56), end = margin + cell * assets.length;
  const map = svg("svg", { viewBox: `0 0 ${width} ${end}`, role: "img", "aria-label": "Correlations", class: "map" });
  assets.forEach((name, i) => {
    const label = name.length > 7 ? `${name.slice(0, 6)}…` : name, middle = margin + cell * (i + 0.5) + 3;
    map.append(
      svg("text", { x: margin - 4, y: middle, "text-anchor": "end" }, label),
      svg("text", { transform: `translate(${middle} ${margin - 4}) rotate(-90)` }, label));
    rows[i].forEach((value, j) => {
      const x = margin + cell * j, y = margin + cell * i, tip = `${name}, ${assets[j]}: ${value.toFixed(2)}`;
      map.append(svg("rect", {
        class: value < 0 ? "against" : "with", x, y, width: cell - 1, height: cell - 1,
        "fill-opacity": 0.04 + 0.76 * Math.abs(value),
      }, svg("title", {}, tip)));
      if (cell < 30) return;
      map.append(svg("text", { class: "value", x: x + cell / 2, y: y + cell / 2 + 3 }, value.toFixed(2)));
    });
  });
  return card("", title, map, note("Blue is positive and red negative; the deeper, the nearer to 1."));
}

function pathCards({ history }, text, width) {
  const { time } = history;
  if (time.length < FEWEST_POINTS) return [card("wide", "Volatility", note("Too few periods to draw."))];
  const [scale, unit] = yearlyScale(time);
  const plot = (size, title, values, yText, floor) => {
    const own = size ? width : part(width, 2);
    const [chart, xs] = overTime(title, time, [...floor, ...values], own, size ? 100 : 140, yText);
    return card(size, title, chart.line(xs, values).node);
  };
  const scaled = (values) => values.map((value) => scale * value);
  return [
    plot("", `Portfolio's volatility, ${unit}`, scaled(history.portfolio_volatility), text.axis, [0]),
    plot("", `Members' average volatility, ${unit}`, scaled(history.average_volatility), inPercent, [0]),
    plot("wide", "Common factor, in log variance", history.common_factor, short, []),
  ];
}

// Gives the cards that go before the what-if, and those that go after it.
export function basketCards(basket, width) {
  const { estimate, history, members, member_count: count } = basket, record = estimate.breach_record;
  const text = basket.in_money ? { axis: short, value: money } : { axis: inPercent, value: percent };
  const yearly = estimate.yearly_volatility, [risk] = estimate.portfolio_risks;
  const kupiec = record.kupiec_p_value === null ? "" : `In all, ${record.breaches} of ${whole(record.periods)}: ` +
    `Kupiec's test gives p = ${record.kupiec_p_value.toPrecision(2)}.`;
  const rows = members.map((member) => [member.asset,
    ...[member.weight, member.loading, member.common_share].map(number), text.value(member.volatility_contribution)]);
  return [[
    summary(estimate.basket, estimate.status, `${whole(count)} members, periods of ${duration(estimate.period_seconds)}`, [
      ...(yearly === null ? [] : [["Volatility, a year", text.value(yearly)]]),
      ["Next period", text.value(estimate.portfolio_volatility)],
      ["1% value at risk", text.value(risk.value_at_risk)],
      ["1% shortfall", text.value(risk.expected_shortfall)],
      ["Traffic light", light(record)],
      ["Weight covered", `${Number((100 * estimate.covered_weight).toFixed(1))}%`],
    ], [...estimate.warnings, ...estimate.member_warnings]),
    breachesCard({
      times: history.time,
      returns: history.portfolio_return,
      limits: history.value_at_risk,
      breached: history.value_at_risk.map((limit, k) => limit !== null && -history.portfolio_return[k] > limit),
      text,
      remark: kupiec,
    }, width),
    contributionsCard(members, estimate.portfolio_volatility, text.value),
    correlationsCard(basket.correlations, count, part(width, 2)),
  ], [
    ...pathCards(basket, text, width),
    card("wide", "Portfolio risk in the next period", riskTable(estimate.portfolio_risks, text.value)),
    card("wide", count > rows.length ? `The ${rows.length} largest contributors` : "Members",
      table(["Asset", "Weight", "Loading", "Common share", "Contribution"], rows)),
  ]];
}
