-- wrk ... -- KIND URLS HEADERS: browser-like requests for /KIND/0 to /KIND/URLS-1, each with its own id.
local start, rest, urls
local id = 0

function init(args)
  start, urls = "GET /" .. args[1] .. "/", tonumber(args[2])
  rest = " HTTP/1.1\r\n" .. args[3] .. "X-Request-Id: "
end

function request()
  id = id + 1
  -- A stride that is prime visits every URL, and not in the order they were stored.
  return start .. (id * 7919 % urls) .. rest .. id .. "\r\n\r\n"
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("\n%d %d %d %d %d\n", summary.requests, summary.duration, summary.bytes,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout, latency:percentile(99)))
end
