// Elements and formats. Text enters the page only as text nodes, so a name is never read as markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const whole = (value) => value.toLocaleString("en-US");
export const words = (code) => code.replaceAll("_", " ");
export const badge = (status) => html("span", { class: `badge ${status}` }, words(status));

export function number(value) {
  const size = Math.abs(value);
  if (size === 0) return "0";
  if (size < 1e-5 || size >= 1e15) return value.toExponential(2);
  return size >= 999.5 ? whole(Math.round(value)) : value.toPrecision(3);
}

export const percent = (share) => `${number(100 * share)}%`;
export const level = (share) => `${Number((100 * share).toPrecision(6))}%`;
export const money = (value) => (Math.abs(value) >= 100 ? whole(Math.round(value)) : value.toFixed(2));

export function duration(seconds) {
  const [size, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([s]) => seconds >= s) ?? [1, "second"];
  const count = Number((seconds / size).toPrecision(3));
  return `${count} ${unit}${count === 1 ? "" : "s"}`;
}

export function moment(milliseconds) {
  if (milliseconds === null) return "";
  return new Date(milliseconds).toISOString().slice(0, 19).replace("T", " ").replace(" 00:00:00", "");
}

export const facts = (pairs) =>
  pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));

export function table(head, rows) {
  const row = (tag) => (cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  return html("div", { class: "scroll" }, html("table", {}, row("th")(head), ...rows.map(row("td"))));
}

export const card = (size, title, ...parts) =>
  html("div", { class: `card ${size}` }, html("h3", {}, title), ...parts);
export const note = (text) => html("p", {}, text);
export const warnings = (texts) => texts.map((text) => html("p", { class: "warning" }, text));

// Not relative to the document's address, which fetch refuses if it holds a password.
export const address = (path) => new URL(path, location.origin + location.pathname);
