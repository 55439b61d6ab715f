// The table of servers. Only the rows in view are fetched and drawn, however many there are.

const ROW_HEIGHT = 52, SPARE_ROWS = 12, STRIP = 16;
const HEALTH = { healthy: "good", detecting: "warn", unhealthy: "bad", disabled: "quiet" };
const CIRCUIT = { open: "bad", forced_open: "bad", half_open: "warn", disabled: "quiet" };

const serverRows = new Rows($("servers"));
const serverKey = server => JSON.stringify([server.pool, server.name]);
let chosenPool = null, detailed = null;

// The page's URL and the API take the same parameters.
function selection() {
  const query = new URLSearchParams();
  if (chosenPool !== null) query.set("pool", chosenPool);
  if ($("filter").value) query.set("filter", $("filter").value);
  if ($("out").checked) query.set("out", true);
  return query;
}

function selectFromUrl() {
  const query = new URLSearchParams(location.search);
  $("filter").value = (query.get("filter") ?? "").slice(0, $("filter").maxLength);
  $("out").checked = query.get("out") === "true";
  choosePool(query.get("pool"));
}

async function loadServers() {
  const limit = Math.min(200, Math.ceil(innerHeight / ROW_HEIGHT) + 2 * SPARE_ROWS);
  const offset = Math.max(0, Math.floor($("window").scrollTop / ROW_HEIGHT) - SPARE_ROWS);
  const query = new URLSearchParams([...selection(), ...Object.entries({ offset, limit, order: "worst" })]);
  const found = await api(`servers?${query}`);

  const { total } = found;
  const above = Math.min(offset, total);
  $("above").style.height = `${above * ROW_HEIGHT}px`;
  $("below").style.height = `${(total - above - found.servers.length) * ROW_HEIGHT}px`;
  const names = found.servers.map(server => server.name), pools = [...new Set(found.servers.map(server => server.pool))];
  serverRows.show(found.servers, serverKey, (server, trend) => serverCells(server, trend, names, pools));
  [...$("servers").rows].forEach((row, index) => row.setAttribute("aria-rowindex", offset + index + 2));
  $("server-table").setAttribute("aria-rowcount", total + 1);
  fill($("count"), whole(total));
  $("none").hidden = total > 0;
  const open = found.servers.find(server => serverKey(server) === detailed);
  if (open && $("detail").open) showDetail(open);
}

function serverCells(server, trend, names, pools) {
  const place = nameAmong(server.pool, pools), age = ageOf(server.since);
  if (server.name !== server.address) place.append(titled(make("span", "address minor", ` · ${server.address}`)));
  const since = titled(make("span", "quiet", age < 1 ? "just now" : `for ${age < 10 ? `${age} s` : duration(age)}`), sinceText(server));
  return [
    [make("button", "link", nameAmong(server.name, names)), make("small", "", place)],
    [make("div", "", ...stateTags(server), since), titled(make("small", "", server.reason ?? ""))],
    strip(server),
    ...responseCells(server, trend),
    whole(server.weight),
    whole(server.active),
    trend("selected", server.selected).draw("traffic", "Picks"),
    trend("errors", server.errors + server.responses["5xx"]).draw("bad", "5xx responses, timeouts and network errors"),
  ];
}

const sinceText = ({ since }) => new Date(since).toLocaleString();

const CLASS_TONES = { "1xx": "quiet", "2xx": "good", "3xx": "traffic", "4xx": "warn", "5xx": "bad" };
const countOf = counts => counts.reduce((sum, [, count]) => sum + count, 0);

// Shows the recent responses, or all of them while there are no recent ones.
function responseCells({ responses, response_seconds }, trend) {
  const all = Object.entries(responses);
  const recent = all.map(([name, count]) => [name, trend(name, count).sum]);
  const recentSeconds = trend("seconds", response_seconds).sum;
  const [counts, seconds, period] = countOf(recent) ? [recent, recentSeconds, "recently"] : [all, response_seconds, "in all"];
  const sum = countOf(counts), seen = counts.filter(([, count]) => count);
  if (!sum) return [make("span", "quiet", "–"), make("span", "quiet", "–")];
  const share = ([name, count]) => `${percent(count / sum)} ${name}`;
  const bar = make("span", "shares", ...seen.map(([name, count]) => {
    const part = make("i", CLASS_TONES[name]);
    part.style.flexGrow = count / sum * 100;
    return part;
  }));
  // The worst class is the one to name.
  const worst = seen.at(-1), label = make("b", worst[0] === "5xx" ? "bad" : "", share(worst));
  return [
    titled(make("div", "", bar, make("small", "", label, ` ${period}`)), `${seen.map(share).join(", ")} ${period}`),
    titled(make("span", "", duration(seconds / sum)), `Mean time to response headers, ${period}`),
  ];
}

function responseFacts({ responses, response_seconds }) {
  const seen = Object.entries(responses).filter(([, count]) => count);
  return seen.length && {
    Responses: [seen.map(([name, count]) => `${whole(count)} × ${name}`).join(", ")],
    Latency: [`${duration(response_seconds / countOf(seen))} to the response headers, on average`],
  };
}

function stateTags({ health, circuit, drained, standby, priority }) {
  const tags = [tag(HEALTH[health], health === "disabled" ? "not checked" : health)];
  if (circuit in CIRCUIT) tags.push(tag(CIRCUIT[circuit], `circuit ${circuit.replace("_", " ")}`));
  if (drained) tags.push(tag("warn", "drained"));
  if (standby) tags.push(tag("quiet", "standby"));
  else if (priority) tags.push(tag("quiet", `priority ${priority}`));
  return tags;
}

const ago = probe => probe.age_seconds < 1 ? "just now" : `${duration(probe.age_seconds)} ago`;

function strip({ probes }) {
  const mark = probe => titled(make("i", probe.passed ? "pass" : "fail"),
    `${probe.passed ? "Passed" : "Failed"} ${ago(probe)} in ${duration(probe.duration_seconds)}: ${probe.reason}`);
  const blanks = Array.from({ length: STRIP - probes.length }, () => make("i"));
  const node = make("span", "strip", ...blanks, ...probes.map(mark));
  node.setAttribute("role", "img");
  node.setAttribute("aria-label", `${probes.filter(probe => probe.passed).length} of ${probes.length} passed`);
  return [node, make("small", "", probes.length ? duration(probes.at(-1).duration_seconds) : "")];
}

function showDetail(server) {
  detailed = serverKey(server);
  fill($("detail-title"), server.name);
  const facts = {
    Pool: [server.pool],
    Address: [server.address],
    State: stateTags(server),
    Since: [sinceText(server)],
    Reason: [server.reason ?? "none: it is in service"],
    Weight: [`${whole(server.weight)} at priority ${server.priority}, for ${percent(server.share)} of the pool's new traffic`],
    Active: [whole(server.active)],
    Traffic: [`chosen ${plural(server.selected, "time")}, with ${plural(server.errors, "network error")}`],
    ...responseFacts(server),
  };
  const fact = ([name, value]) => [make("dt", "", name), make("dd", "", ...value)];
  fill($("facts"), ...Object.entries(facts).flatMap(fact));
  fill($("history"), ...[...server.probes].reverse().map(probe => make("tr", "",
    make("td", "quiet", ago(probe)),
    make("td", "", probe.passed ? tag("good", "passed") : tag("bad", "failed")),
    make("td", "number minor", duration(probe.duration_seconds)),
    make("td", "", probe.reason))));
}

function choosePool(name) {
  chosenPool = name;
  $("chosen").hidden = name === null;
  fill($("chosen"), `✕ Pool ${name}`);
  markChosen();
  refilter();
}

function markChosen() {
  for (const chip of $("chips").children) chip.setAttribute("aria-pressed", chip.value === chosenPool);
}

function refilter() {
  const query = String(selection());
  history.replaceState(null, "", query ? `?${query}` : location.pathname);
  $("window").scrollTop = 0;
  refresh();
}

$("filter").addEventListener("input", refilter);
$("out").addEventListener("change", refilter);
$("chosen").addEventListener("click", () => { choosePool(null); $("filter").focus(); });
$("window").addEventListener("scroll", () => refresh(), { passive: true });
$("close").addEventListener("click", () => $("detail").close());

$("servers").addEventListener("click", ({ target }) => {
  if (!target.closest(".link, .strip")) return;
  showDetail(target.closest("tr").item);
  $("detail").showModal();
});

$("servers").addEventListener("keydown", event => {
  const row = event.target.closest("tr");
  const next = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[event.key];
  if (next) {
    event.preventDefault();
    next.querySelector("button").focus();
  } else if (["Home", "End", "PageUp", "PageDown"].includes(event.key)) {
    // The row is about to leave the document, and would take the focus with it.
    $("window").focus();
  }
});

document.addEventListener("keydown", event => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("#filter, #token")) return;
  event.preventDefault();
  $("filter").focus();
});
