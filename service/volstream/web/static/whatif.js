// The form that asks what a basket would risk after some trades. It is a client of the HTTP API like any other.

import { address, html, moment, money, note, percent, table, warnings, whole } from "./dom.js";

const SHOWN = 8, BOOK = 1e6;
const form = document.getElementById("what-if"), answer = document.getElementById("answer");
let basket = null, asked = 0;

// Commas count only between groups of three digits, so that a decimal comma is refused and not misread.
function parseNumber(text) {
  const found = /^([-+]?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?(?:e[-+]?\d+)?|[-+]?\.\d+)\s*([km%]?)$/i.exec(text.trim().replace("−", "-"));
  if (!found) throw new Error(`"${text}" is not a number such as -250,000, 1.5m or -10%.`);
  const unit = found[2].toLowerCase();
  return [Number(found[1].replaceAll(",", "")) * ({ k: 1e3, m: 1e6, "%": 0.01 }[unit] ?? 1), unit];
}

// Each line is a name and then a number. A Map, since an asset may be called "constructor".
function parseLines(text, inPercent) {
  const values = new Map();
  for (const line of text.split("\n").map((one) => one.trim()).filter(Boolean)) {
    const found = /^(.*\S)\s+(\S+)$/.exec(line);
    if (!found) throw new Error(`"${line}" needs an asset, a space and a number.`);
    if (/\s[-+−]?\d{1,3}\s+\d{3}$/.test(line)) throw new Error(`In "${line}", part the digits with commas.`);
    const [value, unit] = parseNumber(found[2]);
    if (inPercent !== (unit === "%")) throw new Error(`"${line}" needs ${inPercent ? "a % sign" : "an amount"}.`);
    values.set(found[1], (values.get(found[1]) ?? 0) + value);
  }
  return values;
}

async function call(path, body) {
  const reply = await fetch(address(path), body && { method: "POST", body: JSON.stringify(body) });
  const data = await reply.json();
  if (!reply.ok) throw new Error(data.message);
  return data;
}

async function ask() {
  const { book, horizon, trades, shocks } = form.elements;
  const [scale] = parseNumber(book.value), traded = parseLines(trades.value, false);
  const shocked = Object.fromEntries(parseLines(shocks.value, true));
  const { estimate } = await call(`v1/baskets/${encodeURIComponent(basket)}`);
  // Both books name the same assets, so that only the trades tell them apart.
  const before = new Map([...traded.keys()].map((name) => [name, 0]));
  for (const { asset, weight } of estimate.members) before.set(asset, scale * weight);
  const after = new Map([...before].map(([name, amount]) => [name, amount + (traded.get(name) ?? 0)]));
  const risk = (positions) => call("v1/risk", {
    positions: Object.fromEntries(positions), shocks: shocked, horizon: horizon.value,
    risk_levels: [0.01], period_seconds: estimate.period_seconds,
  });
  return [await risk(before), await risk(after)];
}

function results(before, after) {
  const measures = [
    ["Volatility", (reply) => reply.volatility],
    ["1% value at risk", (reply) => reply.risks[0].value_at_risk],
    ["1% expected shortfall", (reply) => reply.risks[0].expected_shortfall],
    ...(after.shock_loss === null ? [] : [["Loss under the shocks", (reply) => reply.shock_loss]]),
  ];
  const change = (value) => (value > 0 ? "+" : "") + money(value);
  const parts = after.contributions.toSorted((a, b) => Math.abs(b.value_at_risk) - Math.abs(a.value_at_risk));
  const shockCells = (part) => (part.shock_loss === null ? [] : [percent(part.shock_return), money(part.shock_loss)]);
  return [
    ...warnings(after.warnings),
    table([`Over ${whole(after.horizon)} period${after.horizon > 1 ? "s" : ""}`, "As it is", "After the trades", "Change"],
      measures.map(([name, of]) => [name, money(of(before)), money(of(after)), change(of(after) - of(before))])),
    table(["Largest positions by risk", "Amount", "Part of value at risk", "Per 1,000 more",
      ...(after.shock_loss === null ? [] : ["Shocked by", "Loss"])],
    parts.slice(0, SHOWN).map((part) => [part.asset, money(part.amount), money(part.value_at_risk),
      money(1000 * part.marginal_value_at_risk), ...shockCells(part)])),
    note(`As of the period from ${moment(after.time_unix_nanos / 1e6)}. It does not follow later ticks.`),
  ];
}

form.onsubmit = async (event) => {
  event.preventDefault();
  const mine = ++asked;
  answer.replaceChildren(note("Working…"));
  const parts = await ask().then((replies) => results(...replies), (error) =>
    [html("p", { class: "degraded", role: "alert" }, error.message)]);
  if (mine === asked) answer.replaceChildren(...parts);
};

// `data` is the selected basket's, or null. What has been typed stays until another is selected.
export function showWhatIf(data) {
  form.hidden = !data;
  if ((data?.estimate.basket ?? null) === basket) return;
  basket = data?.estimate.basket ?? null;
  asked++;
  form.reset();
  answer.replaceChildren();
  if (!data) return;
  const { book, trades, shocks } = form.elements, first = data.members[0].asset;
  book.value = data.in_money ? "1" : whole(BOOK);
  trades.placeholder = `${first} -250,000`;
  shocks.placeholder = `${first} -10%`;
}
