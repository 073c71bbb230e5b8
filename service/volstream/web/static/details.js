// The cards that an asset and a basket have in common. `width` is that of a card's content, in pixels.

import { Plot, inPercent } from "./charts.js";
import { badge, card, facts, html, level, moment, note, table, warnings } from "./dom.js";

export const FEWEST_POINTS = 5;
export const part = (width, count) => (innerWidth > 1000 ? (width + 38) / count - 38 : width);

export function summary(name, status, subtitle, pairs, texts) {
  return html("div", { class: "card wide" },
    html("div", { class: "title" }, html("h2", {}, name), badge(status), html("span", {}, subtitle)),
    html("dl", { class: "facts" }, ...facts(pairs)),
    ...warnings(texts));
}

// Ticks are evenly spaced, so that nights and weekends leave no holes.
export function overTime(label, times, ys, width, height, yText = inPercent) {
  const xs = times.map((_, k) => k), long = times.at(-1) - times[0] > 10 * 86400e3;
  const xText = (k) => (k in times ? moment(times[k]).slice(0, long ? 10 : 19) : "");
  const known = ys.filter((y) => y !== null);
  return [new Plot({ label, width, height, xs, ys: known, xText, yText, xSpacing: long ? 100 : 160 }), xs];
}

// The factor that takes a past volatility to a year's, and the unit. Within a day it would vary with the hour.
export function yearlyScale(times) {
  const gaps = times.slice(1).map((time, k) => time - times[k]).sort((a, b) => a - b);
  const years = (times.at(-1) - times[0]) / (365.25 * 86400e3);
  return gaps[gaps.length >> 1] > 20 * 3600e3 ? [Math.sqrt(gaps.length / years), "a year"] : [1, "a period"];
}

// `limits` are the values at risk that stood for the returns, and `breached` says which were exceeded.
export function breachesCard({ times, returns, limits, breached, text, remark = "" }, width) {
  const title = "Returns against the 1% value at risk", scored = limits.filter((limit) => limit !== null).length;
  if (scored < FEWEST_POINTS) return card("wide", title, note("Too few periods have been scored to draw."));
  const line = limits.map((limit) => (limit === null ? null : -limit));
  const [plot, xs] = overTime(title, times, [0, ...returns, ...line], width, 170, text.axis);
  plot.stems(xs, returns).line(xs, line, "at-risk");
  const breaches = xs.filter((k) => breached[k]);
  for (const k of breaches) plot.dot(k, returns[k], `${moment(times[k])}: ${text.value(returns[k])}`);
  return card("wide", title, plot.node, note(
    `${breaches.length} of ${scored} breached it, where ${(scored / 100).toFixed(1)} are expected. ${remark}`));
}

export const riskTable = (risks, text) => table(
  ["Level", "Value at risk", "Expected shortfall"],
  risks.map((risk) => [level(risk.level), text(risk.value_at_risk), text(risk.expected_shortfall)]));
