-- An argument after the URL, unless it is empty, is the body of a POST.
function init(args)
  if args[1] ~= "" then
    wrk.method, wrk.body = "POST", args[1]
  end
end

-- Ends wrk's report with a line of JSON.
function done(summary)
  local e = summary.errors
  io.write(string.format(
    '{"answers": %d, "bytes": %d, "errors": {"connect": %d, "read": %d, "write": %d, "status": %d, "timeout": %d}}\n',
    summary.requests, summary.bytes, e.connect, e.read, e.write, e.status, e.timeout))
end
