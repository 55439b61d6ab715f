// Listeners, pools and banners, and the loop that keeps the page live.

const FIRST_BANNERS = 2;
const showListeners = firstRows("listeners", listenerCells), showPools = firstRows("pools", poolCells);
let paused = false, busy = false, again = false, summaryDue = true, lastResponse = null;

const poolsOf = listener => listener.pools.join(", ") || "–";

function listenerCells(listener, trend, names, all) {
  const http = listener.protocol.startsWith("http"), { requests, accepted, rejected } = listener;
  const flow = name => bytes(trend(name, listener[name]).rate);
  return [
    make("b", "", nameAmong(listener.name, names)),
    [make("span", "tag traffic", listener.protocol), titled(make("span", "", listener.addresses.join(", ")))],
    nameAmong(poolsOf(listener), all.map(poolsOf)),
    whole(listener.connections),
    `${flow("bytes_in")}/s · ${flow("bytes_out")}/s`,
    trend("traffic", http ? requests : accepted).draw("traffic", http ? "Requests" : "Connections"),
    trend("errors", rejected + listener.requests_5xx).draw("bad", http ? "5xx responses and rejections" : "Rejections"),
  ];
}

const TONES = ["bad", "warn", "good"];
const poolTone = pool => pool.out === pool.servers ? "bad" : pool.out > pool.other_role || pool.queued ? "warn" : "good";
const partOut = pool => pool.servers ? (pool.out - pool.other_role) / pool.servers : 1;
const worstFirst = (a, b) => TONES.indexOf(poolTone(a)) - TONES.indexOf(poolTone(b)) || partOut(b) - partOut(a);

function chip(pool, names) {
  const tone = poolTone(pool), count = `${whole(pool.servers - pool.out)}/${whole(pool.servers)}`;
  const node = make("button", tone, MARKS[tone], nameAmong(pool.name, names), make("span", "", count));
  node.setAttribute("aria-pressed", pool.name === chosenPool);
  return Object.assign(node, { value: pool.name });
}

function poolCells(pool, trend, names) {
  const serving = pool.servers - pool.out, tone = poolTone(pool);
  return [
    make("button", "link", nameAmong(pool.name, names)),
    pool.fail_open ? tag("bad", "failing open") : tag(tone, `${whole(serving)} of ${whole(pool.servers)} in service`),
    titled(make("span", "", pool.strategy.replaceAll("_", " "))),
    whole(pool.active),
    titled(make("span", pool.queued ? "warn" : "", whole(pool.queued)),
      `${whole(pool.queue_timeouts)} timed out in the queue, and ${whole(pool.queue_overflows)} found it full`),
    whole(pool.selected),
    trend("selected", pool.selected).draw("traffic", "Picks"),
    trend("errors", pool.errors + pool.responses_5xx).draw("bad", "5xx responses, timeouts and network errors"),
  ];
}

const banner = (tone, title, text) =>
  make("p", `banner ${tone}`, make("b", "", `${MARKS[tone]} ${title} `), make("span", "", text));

function banners({ listeners, pools, ready, stopping, last_reload_successful, state_file_error, warnings }) {
  const inUse = new Set(listeners.flatMap(listener => listener.pools)), all = [];
  for (const { name, usable, queued, fail_open } of pools) {
    if (!usable && !queued && inUse.has(name)) all.push(["bad", `Pool ${name} has no usable server.`, "It refuses all new traffic."]);
    else if (fail_open) all.push(["bad", `Pool ${name} is failing open.`, "No server is healthy, so the unhealthy ones get traffic."]);
  }
  for (const { name, queued } of pools) {
    if (queued) all.push(["warn", `Pool ${name} has ${whole(queued)} waiting in its queue.`, "Its servers are at max_connections."]);
  }
  if (state_file_error) all.push(["warn", "The state file is not being saved:", state_file_error]);
  if (!last_reload_successful) {
    all.push(["warn", "The last reload failed.", "The configuration before it still runs; the log has the errors."]);
  }
  if (!ready) all.push(["warn", "Not ready.", stopping ? "The process is stopping." : "New servers have not passed their health checks yet."]);
  for (const pool of pools) {
    for (const { name, reason } of pool.unresolved) all.push(["warn", `${name} in pool ${pool.name} does not resolve:`, reason]);
  }
  for (const warning of warnings) all.push(["warn", "Warning:", warning]);
  return all;
}

// Only the first few are open, so that the servers stay on the first screen.
function showBanners(all) {
  const nodes = all.slice(0, MAX_ROWS).map(words => banner(...words)), more = $("more-banners");
  fill($("first-banners"), ...nodes.slice(0, FIRST_BANNERS));
  more.hidden = all.length <= FIRST_BANNERS;
  fill(more.firstChild, ...more.hidden ? [] : [`${whole(all.length - FIRST_BANNERS)} more`]);
  fill(more.lastChild, ...nodes.slice(FIRST_BANNERS));
}

function showVerdict(tone, text) {
  $("verdict").className = tone;
  fill($("verdict"), `${MARKS[tone]} ${text}`);
  document.title = `${text} · evenkeel`;
}

function showSummary(status) {
  const { pools } = status, sum = field => pools.reduce((sum, pool) => sum + pool[field], 0);
  const out = sum("out"), servers = plural(sum("servers"), "server");
  pools.sort(worstFirst);
  const tone = pools.length ? poolTone(pools[0]) : "good";
  showVerdict(tone, out ? `${whole(out)} of ${servers} not in service` : `${servers} in service`);
  const old = status.old_processes, held = old.reduce((sum, { connections }) => sum + connections, 0);
  const left = old.length ? ` · ${plural(held, "connection")} in ${old.length > 1 ? "old processes" : "an old process"}` : "";
  fill($("process"), `${status.version} · pid ${status.pid}${left}`);
  showBanners(banners(status));
  const first = pools.slice(0, MAX_ROWS), names = first.map(pool => pool.name);
  fill($("chips"), ...first.map(pool => chip(pool, names)));
  showListeners(status.listeners);
  showPools(pools);
  showRules(status.listeners);
}

function showTrouble(error) {
  if (error.status === 404 && chosenPool !== null) return choosePool(null);
  if (error.status === 401) {
    fill($("refusal"), storage.token ? "That token is wrong." : "");
    showBanners([]);
    delete storage.token;
    showVerdict("quiet", "Locked");
    showLogin(true);
    return $("token").focus();
  }
  const since = lastResponse ? ` This is how things stood at ${lastResponse.toLocaleTimeString()}.` : "";
  showVerdict("bad", "No response");
  showBanners([["bad", "evenkeel does not respond.", `${error.message}.${since}`]]);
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
    lastResponse = new Date();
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
  if (!target.closest(".link")) return;
  choosePool(target.closest("tr").item.name);
  scrollTo(0, 0);
});

$("chips").addEventListener("click", ({ target }) => {
  const name = target.closest("button")?.value;
  if (name) choosePool(name === chosenPool ? null : name);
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
selectFromUrl();
