// The listeners' traffic splits, and their limits on each client.

const showSplits = firstRows("splits", ({ pool, share, weight, place }, trend, names, all) => [
  make("b", "", nameAmong(pool, all.map(split => split.pool))),
  weight && !share ? tag("warn", "passed over") : percent(share),
  whole(weight),
  titled(make("span", "quiet", place)),
]);

const showLimits = firstRows("limits", (limit, trend) => {
  const allowed = limit.connections
    ? `${plural(limit.connections, "connection")} at once`
    : `${whole(limit.rate)} in ${duration(limit.per_seconds)}`;
  const burst = limit.burst ? `, in bursts of ${whole(limit.burst)}` : "";
  const clients = limit.refused_clients.map(({ address, refused }) => `${address} (${whole(refused)})`);
  return [
    [titled(make("b", "", limit.key)), titled(make("small", "", limit.listener))],
    [titled(make("div", "", allowed)), titled(make("small", "", `by ${limit.by}${burst}`))],
    titled(make("span", "", clients.join(", ") || "–")),
    compact(limit.refused),
    trend("refused", limit.refused).draw("bad", "Refusals"),
  ];
});

function showRules(listeners) {
  showSplits(listeners.flatMap(({ name, splits }) => splits.map(split => {
    const place = `${name}, routes[${split.route}]`;
    return { ...split, place, name: JSON.stringify([place, split.pool]) };
  })));
  showLimits(listeners.flatMap(({ name, limits }) => limits.map(limit =>
    ({ ...limit, listener: name, key: limit.name, name: JSON.stringify([name, limit.name]) }))));
}
