-- wrk ... -- KIND URLS FIRST HEADERS: browser-like requests for URLS numbers from /KIND/FIRST on.
-- HEADERS ends in the start of a header, which each request completes with its own number.
local start, rest, urls, first
local id = 0

function init(args)
  start, urls, first = "GET /" .. args[1] .. "/", tonumber(args[2]), tonumber(args[3])
  rest = " HTTP/1.1\r\n" .. args[4]
end

function request()
  id = id + 1
  -- A stride that is prime visits every URL, and not in the order they were stored.
  return start .. (first + id * 7919 % urls) .. rest .. id .. "\r\n\r\n"
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("\n%d %d %d %d %d\n", summary.requests, summary.duration, summary.bytes,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout, latency:percentile(99)))
end
