-- wrk's script. Arguments: a file of tokens, the number of requests to skip, and the targets, with
-- {} for the offset. It goes through the tokens in turn, and through the targets once in each pass.
local tokens, targets, sent = {}, {}, 0

function init(args)
  for line in io.lines(args[1]) do tokens[#tokens + 1] = line end
  sent = tonumber(args[2])
  for index = 3, #args do targets[#targets + 1] = { args[index]:match("^(.*){}(.*)$") } end
end

function request()
  local user, pass = sent % #tokens, math.floor(sent / #tokens)
  local target = targets[(user + pass) % #targets + 1]
  sent = sent + 1
  return "GET " .. target[1] .. sent .. target[2] .. " HTTP/1.1\r\nHost: localhost\r\nAccept: */*\r\n"
    .. "Accept-Encoding: gzip\r\nAuthorization: Bearer " .. tokens[user + 1] .. "\r\n\r\n"
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"requests": %d, "seconds": %f, "p50": %f, "p99": %f, "errors": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
