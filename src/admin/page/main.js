// Listeners, pools and banners, and the loop that keeps the page live.

const MAX_ROWS = 100, MAX_BANNERS = 5;
const COLUMNS = ["", "", "", "number", "flow", "trend", "trend"];
const listenerRows = new Rows($("listeners"), COLUMNS), poolRows = new Rows($("pools"), COLUMNS);
let paused = false, busy = false, again = false, summaryDue = true, lastAnswer = null;

function listenerCells(listener, trend) {
  const http = listener.protocol.startsWith("http"), { requests, accepted, rejected } = listener;
  const flow = name => bytes(trend(name, listener[name]).rate);
  return [
    titled(make("b", "", listener.name)),
    [make("span", "tag traffic", listener.protocol), titled(make("span", "", listener.addresses.join(", ")))],
    titled(make("span", "", listener.pools.join(", ") || "–")),
    whole(listener.connections),
    `${flow("bytes_in")}/s · ${flow("bytes_out")}/s`,
    trend("traffic", http ? requests : accepted).draw("traffic", http ? "Requests" : "Connections"),
    trend("errors", rejected + listener.requests_5xx).draw("bad", http ? "5xx responses and rejections" : "Rejections"),
  ];
}

function poolCells(pool, trend) {
  const serving = pool.servers - pool.out, tone = !serving ? "bad" : pool.out ? "warn" : "good";
  return [
    titled(make("button", "link", pool.name), `Show only the servers of ${pool.name}`),
    pool.fail_open ? tag("bad", "failing open") : tag(tone, `${whole(serving)} of ${whole(pool.servers)} in service`),
    titled(make("span", "", pool.strategy.replaceAll("_", " "))),
    whole(pool.active),
    whole(pool.selected),
    trend("selected", pool.selected).draw("traffic", "Picks"),
    trend("errors", pool.errors + pool.responses_5xx).draw("bad", "5xx responses, timeouts and network errors"),
  ];
}

function showSome(rows, items, cells, note) {
  rows.show(items.slice(0, MAX_ROWS), item => item.name, cells);
  note.hidden = items.length <= MAX_ROWS;
  fill(note, `Showing ${MAX_ROWS} of ${whole(items.length)}.`);
}

const banner = (tone, title, text) =>
  make("p", `banner ${tone}`, make("b", "", `${MARKS[tone]} ${title} `), make("span", "", text));

function banners({ listeners, pools, ready, last_reload_successful, warnings }) {
  const inUse = new Set(listeners.flatMap(listener => listener.pools)), all = [];
  for (const { name, usable, fail_open } of pools) {
    if (!usable && inUse.has(name)) all.push(["bad", `Pool ${name} has no usable server.`, "It refuses all new traffic."]);
    else if (fail_open) all.push(["bad", `Pool ${name} is failing open.`, "No server is healthy, so the unhealthy ones get traffic."]);
  }
  if (!last_reload_successful) {
    all.push(["warn", "The last reload failed.", "The configuration before it still runs; the log has the errors."]);
  }
  if (!ready) all.push(["warn", "Not ready.", "New servers have not passed their health checks yet, or the process is stopping."]);
  for (const pool of pools) {
    for (const { name, reason } of pool.unresolved) all.push(["warn", `${name} in pool ${pool.name} does not resolve:`, reason]);
  }
  for (const warning of warnings) all.push(["warn", "Warning:", warning]);
  if (all.length > MAX_BANNERS) all.splice(MAX_BANNERS, Infinity, ["warn", `And ${all.length - MAX_BANNERS} more.`, ""]);
  return all.map(words => banner(...words));
}

function showVerdict(tone, text) {
  $("verdict").className = tone;
  fill($("verdict"), `${MARKS[tone]} ${text}`);
  document.title = `${text} · evenkeel`;
}

function showSummary(status) {
  const { pools } = status, sum = field => pools.reduce((sum, pool) => sum + pool[field], 0);
  const out = sum("out"), servers = plural(sum("servers"), "server");
  const tone = pools.some(pool => pool.out === pool.servers) ? "bad" : out ? "warn" : "good";
  showVerdict(tone, out ? `${whole(out)} of ${servers} out` : `${servers} in service`);
  fill($("process"), `${status.version} · pid ${status.pid}`);
  fill($("banners"), ...banners(status));
  // Where not all fit, those in trouble must be among the ones that do.
  if (pools.length > MAX_ROWS) pools.sort((a, b) => (b.out > 0) - (a.out > 0));
  showSome(listenerRows, status.listeners, listenerCells, $("more-listeners"));
  showSome(poolRows, pools, poolCells, $("more-pools"));
}

function showTrouble(error) {
  if (error.status === 404 && chosenPool !== null) return choosePool(null);
  if (error.status === 401) {
    fill($("refusal"), storage.token ? "That token is wrong." : "");
    fill($("banners"));
    delete storage.token;
    showVerdict("quiet", "Locked");
    showLogin(true);
    return $("token").focus();
  }
  const since = lastAnswer ? ` This is how things stood at ${lastAnswer.toLocaleTimeString()}.` : "";
  showVerdict("bad", "No answer");
  fill($("banners"), banner("bad", "evenkeel does not answer.", `${error.message}.${since}`));
  document.body.classList.add("stale");
}

function showLogin(shown) {
  $("login").hidden = !shown;
  $("pause").hidden = document.querySelector("main").hidden = shown;
}

// One round at a time: what is asked for meanwhile shares the next one.
async function refresh() {
  again = busy;
  if (busy) return;
  busy = true;
  try {
    const status = summaryDue && await api("status");
    summaryDue = false;
    await loadServers();
    if (status) showSummary(status);
    showLogin(false);
    // The servers take what is left of the screen, so that there is one scrollbar.
    $("window").style.setProperty("--top", `${$("window").offsetTop}px`);
    document.body.classList.remove("stale");
    lastAnswer = new Date();
  } catch (error) {
    summaryDue = true;
    showTrouble(error);
  }
  busy = false;
  if (again) refresh();
}

function tick() {
  if (paused || document.hidden || !$("login").hidden) return;
  summaryDue = true;
  refresh();
}

$("pools").addEventListener("click", ({ target }) => {
  if (target.closest(".link")) choosePool(target.closest("tr").item.name);
});

$("pause").addEventListener("click", () => {
  paused = !paused;
  $("pause").setAttribute("aria-pressed", paused);
  fill($("pause"), paused ? "Paused" : "Pause");
  tick();
});

$("login").addEventListener("submit", event => {
  event.preventDefault();
  // A header holds bytes, and the file's token is UTF-8.
  storage.token = String.fromCharCode(...new TextEncoder().encode($("token").value.trim()));
  $("token").value = "";
  refresh();
});

document.addEventListener("visibilitychange", tick);
setInterval(tick, 1000);
refresh();
