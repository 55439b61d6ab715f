// Small pieces of the page. Text enters the document only as text nodes and attributes.

const $ = id => document.getElementById(id);

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function drawn(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Leaves an unchanged node alone, so that focus, selection and screen readers are not disturbed.
function fill(node, ...children) {
  const draft = make("div", "", ...children), now = node.childNodes;
  const same = now.length === draft.childNodes.length
    && [...draft.childNodes].every((child, index) => child.isEqualNode(now[index]));
  if (!same) node.replaceChildren(...draft.childNodes);
}

// For text that its column may cut short.
const titled = (node, title = node.textContent) => Object.assign(node, { title });

// A name whose words that tell it from `others` stay visible in a narrow column.
function nameAmong(name, others) {
  const firstDifference = other => {
    let at = 0;
    while (at < name.length && name[at] === other[at]) at++;
    return Math.min(at, name.length - 1);
  };
  const differences = others.filter(other => other !== name).map(firstDifference), parts = [];
  for (const { 0: word, index } of name.matchAll(/\d{1,8}|\p{L}{1,12}|./gsu)) {
    const kept = differences.some(at => at > 0 && at >= index && at < index + word.length);
    if (parts.at(-1)?.kept === kept) parts.at(-1).text += word;
    else parts.push({ kept, text: word });
  }
  const part = ({ kept, text }) => make("span", kept || text.length < 5 ? "kept" : "long", text);
  return titled(make("span", "parts", ...parts.map(part)), name);
}

const whole = new Intl.NumberFormat("en").format;
const compact = new Intl.NumberFormat("en", { notation: "compact" }).format;
const percent = new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 2 }).format;
const plural = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return `${compact(Math.round(count / 1000 ** power * 10) / 10)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function duration(seconds) {
  if (seconds >= 2 * 86400) return `${Math.round(seconds / 86400)} days`;
  if (seconds >= 2 * 3600) return `${Math.round(seconds / 3600)} h`;
  if (seconds >= 120) return `${Math.round(seconds / 60)} min`;
  if (seconds >= 10) return `${Math.round(seconds)} s`;
  if (seconds >= 1) return `${seconds.toFixed(1)} s`;
  return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

const MARKS = { good: "✓", warn: "▲", bad: "✕", quiet: "–" };
const tag = (tone, text) => make("span", `tag ${tone}`, `${MARKS[tone]} ${text}`);

const POINTS = 30;

// The recent rates of a counter.
class Trend {
  rates = [];

  note(total, time) {
    const seconds = (time - this.time) / 1000;
    // A scroll or a keystroke fetches sooner, and a rate over so short a time is noise.
    if (seconds < 0.5) return this;
    // Counters start again in a new process.
    if (total >= this.total) this.rates = [...this.rates, (total - this.total) / seconds].slice(-POINTS);
    return Object.assign(this, { total, time });
  }

  get rate() {
    return this.rates.at(-1) ?? 0;
  }

  // For comparing counters that were noted at the same times.
  get sum() {
    return this.rates.reduce((sum, rate) => sum + rate, 0);
  }

  draw(tone, unit) {
    const peak = Math.max(0, ...this.rates);
    // Until it is full, the line is stretched over the whole width.
    const rates = this.rates.length > 1 ? this.rates : [this.rate, this.rate];
    const point = (rate, index) =>
      `${(64 * index / (rates.length - 1)).toFixed(1)},${(21 - 20 * rate / (peak || 1)).toFixed(1)}`;
    const points = rates.map(point).join(" "), label = `${unit} a second, at most ${compact(peak)} lately`;
    const line = drawn("svg", { class: peak ? tone : "calm", viewBox: "0 0 64 22", role: "img", "aria-label": label },
      drawn("polygon", { points: `0,21 ${points} 64,21` }), drawn("polyline", { points }));
    const figure = this.rates.length ? `${compact(Math.round(this.rate * 10) / 10)}/s` : "…";
    return titled(make("div", this.rate ? "" : "quiet", line, figure), label);
  }
}

// A table body whose rows keep their nodes and their trends for as long as their key is shown.
class Rows {
  known = new Map();

  constructor(body) {
    const classes = [...body.closest("table").tHead.rows[0].cells].map(heading => heading.className);
    Object.assign(this, { body, classes });
  }

  // `cells(item, trend)` gives each cell's content; `trend(name, total)` follows a counter.
  show(items, key, cells) {
    const before = this.known, time = performance.now();
    this.known = new Map(items.map(item => [key(item), before.get(key(item)) ?? this.blank()]));
    for (const [name, row] of before) if (!this.known.has(name)) row.node.remove();
    items.forEach((item, index) => {
      const { node, trends } = this.known.get(key(item));
      const trend = (name, total) => (trends[name] ??= new Trend()).note(total, time);
      cells(item, trend).forEach((content, column) => fill(node.cells[column], ...[content].flat()));
      node.item = item;
      if (this.body.rows[index] !== node) this.body.insertBefore(node, this.body.rows[index] ?? null);
    });
  }

  blank() {
    return { node: make("tr", "", ...this.classes.map(name => make("td", name))), trends: {} };
  }
}

const MAX_ROWS = 100;

// Fills the table body of this id with the first items, each of which has a unique name.
function firstRows(id, cells) {
  const rows = new Rows($(id)), note = $(`more-${id}`);
  return items => {
    const shown = items.slice(0, MAX_ROWS), names = shown.map(item => item.name);
    rows.show(shown, item => item.name, (item, trend) => cells(item, trend, names, shown));
    $(id).closest("section").hidden = !items.length;
    note.hidden = items.length <= MAX_ROWS;
    fill(note, `Showing ${MAX_ROWS} of ${whole(items.length)}.`);
  };
}

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// A browser may refuse all storage; the token then lasts until the page is loaded again.
const storage = (() => { try { return sessionStorage; } catch { return {}; } })();

// Ages are measured on evenkeel's clock, since the browser's may be wrong.
let serverTime = Date.now();
const ageOf = time => Math.max(0, (serverTime - Date.parse(time)) / 1000);

// The path is relative, so that the page also works behind a proxy under a prefix.
async function api(path) {
  const headers = storage.token ? { Authorization: `Bearer ${storage.token}` } : {};
  const response = await fetch(`api/v1/${path}`, { headers, signal: AbortSignal.timeout(10000) });
  serverTime = Date.parse(response.headers.get("Date")) || Date.now();
  if (response.ok) return response.json();
  const body = await response.json().catch(() => ({}));
  throw new Refusal(response.status, body.errors?.join("; ") ?? `status ${response.status}`);
}
