// The table, the polling, and the view's state. That lives in the address, so a link can carry it.

import { assetCards } from "./asset.js";
import { basketCards } from "./basket.js";
import { address, badge, facts, html, moment, money, percent, whole, words } from "./dom.js";
import { showWhatIf } from "./whatif.js";

const ROWS = 50, POLL_MS = 1000, TIMEOUT_MS = 30000;
const FILTERS = ["search", "status", "warning"];
const byId = (id) => document.getElementById(id);
let view = new URLSearchParams(location.hash.slice(1));
let shown = "";

class Refusal extends Error {}

// Polls for ever. Calling the result starts a round at once, and drops the one in flight.
function poller(path, show, fail) {
  let timer, current;
  return async function round() {
    clearTimeout(timer);
    current?.abort();
    const mine = (current = new AbortController()), deadline = setTimeout(() => mine.abort(), TIMEOUT_MS);
    try {
      if (path() && !document.hidden) {
        const reply = await fetch(address(path()), { signal: mine.signal });
        if (!reply.ok) throw new Refusal(await reply.text());
        const data = await reply.json();
        if (mine === current) show(data);
      }
    } catch (error) {
      if (mine === current) fail(error);
    }
    clearTimeout(deadline);
    if (mine === current) timer = setTimeout(round, POLL_MS);
  };
}

function change(values) {
  for (const [key, value] of Object.entries(values)) value ? view.set(key, value) : view.delete(key);
  history.replaceState(null, "", `#${view}`);
  refresh();
}

function showConnection(text, style, problems) {
  Object.assign(byId("connection"), { textContent: text, className: `badge ${style}` });
  Object.assign(byId("problems"), { textContent: problems.join(" · "), hidden: !problems.length });
  document.body.classList.toggle("offline", style === "degraded");
}

// Rows are updated in place, so that a refresh takes away neither a click nor the focus.
function showRows(rows) {
  const body = byId("rows");
  while (body.rows.length > rows.length) body.lastChild.remove();
  rows.forEach((row, k) => {
    const cells = () => Array.from({ length: 5 }, () => html("td", {}));
    const line = body.rows[k] ?? body.appendChild(html("tr", {}, html("td", {}, html("button", {})), ...cells()));
    Object.assign(line.dataset, { name: row.name, kind: row.kind });
    line.className = row.kind + (view.get(row.kind) === row.name ? " selected" : "");
    line.title = [row.name, ...row.warnings].join("\n");
    const last = moment(row.time), today = moment(Date.now()).slice(0, 10);
    const time = last.startsWith(`${today} `) ? last.slice(11) : last.slice(0, 10);
    const text = row.in_money ? money : percent, yearly = row.yearly_volatility;
    const volatility = yearly === null ? text(row.volatility) : `${text(yearly)} /yr`;
    const values = [row.name, row.status, volatility, text(row.next_volatility), whole(row.count), time];
    values.forEach((value, column) => {
      const cell = column ? line.cells[column] : line.cells[0].firstChild;
      if (cell.dataset.value !== value) cell.replaceChildren(column === 1 ? badge(value) : value);
      cell.dataset.value = value;
    });
  });
}

function showTable({ daemon, counts, gap, warnings, matches, rows }) {
  const problems = Object.entries(daemon.problems).map((pair) => pair.join(": "));
  const [text, style] = problems.length ? ["not ready", "stale"] : ["connected", "live"];
  showConnection(text, style, gap ? [...problems, gap] : problems);
  byId("daemon").replaceChildren(...facts([
    ...Object.entries(counts).map(([status, count]) => [words(status), whole(count)]),
    ["partitions here", daemon.partitions.join(" of ")],
    ["lag, records", whole(daemon.lag)],
    ["unfitted", whole(daemon.unfitted)],
    ["refit queue", whole(daemon.refit_queue)],
    ["longest wait", `${whole(Math.round(daemon.refit_wait))} s`],
    ["oldest fit", `${whole(daemon.oldest_fit)} ticks`],
    ["refitting", whole(daemon.refitting)],
  ]));
  if (byId("warning").length === 1) {
    byId("warning").append(...warnings.map((code) => html("option", { value: code }, words(code))));
    byId("warning").value = view.get("warning") ?? "";
  }
  const offset = Number(view.get("offset"));
  if (offset && !rows.length) return change({ offset: 0 });
  showRows(rows);
  const empty = FILTERS.some((name) => view.has(name)) ? "Nothing matches" : "No tick has arrived yet";
  const nothing = Object.keys(counts).length ? empty : "Loading";
  byId("range").textContent = matches ? `${whole(offset + 1)}–${whole(offset + rows.length)} of ${whole(matches)}` : nothing;
  byId("previous").disabled = !offset;
  byId("next").disabled = offset + rows.length >= matches;
  const first = rows.find((row) => row.kind === "asset") ?? rows[0];
  if (first && !detailPath()) change({ [first.kind]: first.name });
}

function detailPath() {
  const kind = ["asset", "basket"].find((key) => view.has(key));
  return kind && `data/${kind}?${new URLSearchParams({ name: view.get(kind) })}`;
}

function showDetail(data) {
  const width = byId("detail").clientWidth - 26, state = JSON.stringify([data, width]);
  if (state === shown) return;
  showCards(...(data.members ? [...basketCards(data, width), data] : [assetCards(data, width)]));
  shown = state;
}

// The form lies between the two sets of cards and is never rebuilt, so that a refresh leaves typing alone.
function showCards(upper, lower = [], basket = null) {
  byId("upper").replaceChildren(...upper);
  byId("lower").replaceChildren(...lower);
  showWhatIf(basket);
}

const pollTable = poller(() => `data/table?${view}&limit=${ROWS}`, showTable, (error) => {
  const reason = error instanceof Refusal ? error.message : "The daemon does not answer. These numbers are old.";
  showConnection("reconnecting", "degraded", [reason]);
});
const pollDetail = poller(detailPath, showDetail, (error) => {
  if (!(error instanceof Refusal)) return console.warn(error);
  byId("upper").replaceChildren(html("p", { class: "card wide" }, error.message));
  byId("lower").replaceChildren();
  byId("what-if").hidden = true;
  shown = "";
});

function refresh() {
  for (const name of FILTERS) {
    if (byId(name).value !== (view.get(name) ?? "")) byId(name).value = view.get(name) ?? "";
  }
  for (const head of document.querySelectorAll("[data-sort]")) {
    const order = view.has("descending") ? "descending" : "ascending";
    head.setAttribute("aria-sort", head.dataset.sort === view.get("sort") ? order : "none");
  }
  pollTable();
  pollDetail();
}

for (const name of FILTERS) byId(name).oninput = (event) => change({ [name]: event.target.value, offset: 0 });
for (const head of document.querySelectorAll("[data-sort]")) {
  const { sort } = head.dataset;
  head.onclick = () => {
    const descending = view.get("sort") === sort ? !view.has("descending") : sort !== "name";
    change({ sort, descending: descending && 1, offset: 0 });
  };
}
byId("rows").onclick = (event) => {
  const { kind, name } = event.target.closest("tr").dataset;
  change({ asset: "", basket: "", [kind]: name });
};
byId("previous").onclick = () => change({ offset: Math.max(Number(view.get("offset")) - ROWS, 0) });
byId("next").onclick = () => change({ offset: Number(view.get("offset")) + ROWS });
addEventListener("hashchange", () => {
  view = new URLSearchParams(location.hash.slice(1));
  refresh();
});
document.addEventListener("visibilitychange", refresh);
refresh();
