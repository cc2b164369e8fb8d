-- wrk ... -- KIND URLS FIRST HEADERS QUERY: browser-like requests for URLS numbers from /KIND/FIRST on.
-- HEADERS ends in the start of a header, which each request completes with its own number.
-- It or QUERY may have one gap: {request} for that number too, or {user} for one of a hundred.
local start, before, gap, after, urls, first
local id = 0

function init(args)
  start, urls, first = "GET /" .. args[1] .. "/", tonumber(args[2]), tonumber(args[3])
  local rest = args[5] .. " HTTP/1.1\r\n" .. args[4]
  before, gap, after = rest:match("(.*){(%a+)}(.*)")
  before, after = before or rest, after or ""
end

function request()
  id = id + 1
  -- A stride that is prime visits every URL, and not in the order they were stored.
  local number = first + id * 7919 % urls
  local filling = gap == "user" and number % 100 or gap and id or ""
  return start .. number .. before .. filling .. after .. id .. "\r\n\r\n"
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("\n%d %d %d %d %d\n", summary.requests, summary.duration, summary.bytes,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout, latency:percentile(99)))
end
