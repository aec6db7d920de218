// Shows status.json, and asks for it again each second. All data goes into the page as text, never as markup.
"use strict";

const POLL_MS = 1000;
const TIMEOUT_MS = 12000;
const CHART_MS = 120000;
// A node's rates are worked out over at least this long. Nodes report every 2 s.
const RATE_MS = 1500;
const SVG = "http://www.w3.org/2000/svg";

const byId = (id) => document.getElementById(id);
const whole = (number) => Math.round(number).toLocaleString("en");
const rounded = (number) => (number < 10 && number > 0 ? number.toFixed(1) : whole(number));
const percent = (share) => `${(100 * share).toFixed(1)}%`;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${rounded(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

// Each row is a list of cells, and each cell is its text and its class.
function fillTable(id, rows) {
  const lines = (rows.length ? rows : [[["None", "quiet"]]]).map((cells) => {
    const line = element("tr");
    line.append(...cells.map((cell) => element("td", ...cell)));
    line.lastChild.colSpan = rows.length ? 1 : 4;
    return line;
  });
  replaceIfChanged(byId(id), lines);
}

// Leaves unchanged children alone, so that text in them stays selected.
function replaceIfChanged(parent, children) {
  if (parent.children.length !== children.length) return parent.replaceChildren(...children);
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (old.isEqualNode(child)) return;
    if (old.tagName === "TR") replaceIfChanged(old, [...child.children]);
    else old.replaceWith(child);
  });
}

class Chart {
  // `measure` gets the cluster's rates, and returns NaN if there is nothing to show.
  constructor(title, measure, format, fixedTop = 0) {
    Object.assign(this, { measure, format, fixedTop, points: [] });
    this.value = element("output", "–");
    this.scale = element("span");
    this.path = document.createElementNS(SVG, "path");
    const drawing = document.createElementNS(SVG, "svg");
    drawing.setAttribute("viewBox", "0 0 100 100");
    drawing.setAttribute("preserveAspectRatio", "none");
    drawing.setAttribute("aria-hidden", "true");
    drawing.append(this.path);
    const [figure, legend] = [element("figure"), element("small")];
    this.span = element("span");
    legend.append(this.span, this.scale);
    figure.append(element("figcaption", title), this.value, drawing, legend);
    byId("charts").append(figure);
  }

  add(rates) {
    const [now, value] = [performance.now(), rates ? this.measure(rates) : NaN];
    this.points = [...this.points.filter(([at]) => now - at <= CHART_MS), [now, value]];
    this.value.textContent = Number.isFinite(value) ? this.format(value) : "–";
    const known = this.points.filter(([, it]) => Number.isFinite(it));
    const top = this.fixedTop || Math.max(0, ...known.map(([, it]) => it));
    const span = Math.max(10000, now - (known[0]?.[0] ?? now));
    const steps = this.points.map(([at, it], index) => {
      if (!Number.isFinite(it)) return "";
      const place = `${100 - (100 * (now - at)) / span} ${100 - (100 * it) / (top || 1)}`;
      return Number.isFinite(this.points[index - 1]?.[1]) ? `L${place}` : `M${place}h0`;
    });
    this.path.setAttribute("d", steps.join(""));
    this.span.textContent = `last ${whole(span / 1000)} s`;
    this.scale.textContent = top ? `0 to ${this.format(top)}` : "";
  }
}

const charts = [
  new Chart("Commits a second", (rates) => rates.commits, rounded),
  new Chart("Conflicts a second", (rates) => rates.conflicts, rounded),
  new Chart("Mean commit latency", (rates) => rates.commit_micros / rates.commits / 1000, (ms) => `${rounded(ms)} ms`),
  new Chart("Cache hit rate", (rates) => Math.max(0, 1 - rates.cache_misses / rates.cache_reads), percent, 1),
];

const TOTALS = ["commits", "commit_micros", "conflicts", "cache_reads", "cache_misses"];
// Each running node's earlier totals and latest rates, by its name.
let histories = new Map();

// Adds up the nodes' rates. Each rate is by the node's own clock. Returns null until some node has a rate.
function clusterRates(nodes) {
  const running = nodes.filter((node) => node.totals && node.state !== "silent");
  histories = new Map(running.map(({ name, totals }) => [name, advance(histories.get(name), totals)]));
  const all = [...histories.values()].flatMap((history) => history.rates ?? []);
  const sum = (name) => [name, all.reduce((total, rates) => total + rates[name], 0)];
  return all.length ? Object.fromEntries(TOTALS.map(sum)) : null;
}

function advance(history, totals) {
  const hasRestarted = history && ["time_ms", ...TOTALS].some((name) => totals[name] < history.totals[name]);
  if (!history || hasRestarted) return { totals };
  const elapsed = totals.time_ms - history.totals.time_ms;
  if (elapsed < RATE_MS) return history;
  const rate = (name) => [name, (1000 * (totals[name] - history.totals[name])) / elapsed];
  return { totals, rates: Object.fromEntries(TOTALS.map(rate)) };
}

function showSummary(text, isGood) {
  const summary = byId("summary");
  if (summary.textContent !== text) summary.textContent = text;
  summary.className = isGood ? "good" : "bad";
}

function showCluster(status) {
  const ready = status.nodes.filter((node) => node.state === "ready").length;
  showSummary(`${ready} of ${status.nodes.length} nodes ready`, ready === status.nodes.length);
  replaceIfChanged(byId("warnings"), status.warnings.map((text) => element("li", text)));
  const facts = {
    Leader: status.leader ?? "none",
    Epoch: whole(status.epoch),
    Version: whole(status.version),
    Checkpoint: whole(status.checkpoint),
    Horizon: whole(status.horizon) + (status.backups ? ", held by a backup" : ""),
    History: status.history,
    "Storage format": status.format,
  };
  replaceIfChanged(byId("facts"), Object.entries(facts).map(([name, value]) => {
    const fact = element("div");
    fact.append(element("dt", name), element("dd", value));
    return fact;
  }));
  fillTable("nodes", status.nodes.map((node) => [
    [node.name],
    [
      node.state === "silent" ? `silent for ${whole(node.reported_ms_ago / 1000)} s` : node.state.replace("_", " "),
      node.state === "ready" ? "good" : "bad",
    ],
    [node.release],
    [whole(node.version), "number"],
    [whole(node.lag), "number"],
    [bytes(node.cache_bytes), "number"],
    [node.cache_hit_rate === null ? "–" : percent(node.cache_hit_rate), "number"],
  ]));
}

function showDetails({ withheld, contended_keys, oldest_transactions }) {
  byId("details").hidden = Boolean(withheld);
  byId("withheld").hidden = !withheld;
  byId("login").hidden = !withheld?.wants_token;
  byId("reason").textContent = withheld ? `These are not shown, because ${withheld.reason}.` : "";
  fillTable("keys", contended_keys.map((it) => [[it.key, "key"], [whole(it.conflicts), "number"]]));
  fillTable("transactions", oldest_transactions.map((it) => [
    [it.node],
    [it.token || "–"],
    [whole(it.version), "number"],
    [`${whole(it.age_ms / 1000)} s`, "number"],
  ]));
}

// The token stays in this variable, and is gone when the page is closed.
let token = "";
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot hold every character, and no token has those that are escaped here.
  token = encodeURIComponent(byId("token").value.trim());
  byId("token").value = "";
});

async function fetchStatus() {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  try {
    return await (await fetch("status.json", { headers, signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    return { error: "this node does not answer" };
  }
}

async function refresh() {
  const status = await fetchStatus();
  setTimeout(refresh, POLL_MS);
  document.querySelector("main").classList.toggle("stale", Boolean(status.error));
  const rates = clusterRates(status.nodes ?? []);
  charts.forEach((chart) => chart.add(rates));
  if (status.error) return showSummary(`No fresh data: ${status.error}`, false);
  showCluster(status);
  showDetails(status);
}

refresh();
