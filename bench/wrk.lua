-- Arguments: "rest", "connect", "mint" or "spent" (REST, to be refused), then a file of keys to send in turn, or "random" for keys that do not exist.
local threads, requests, sent = {}, {}, 0
unexpected = 0

function setup(thread) table.insert(threads, thread) end

local function build(protocol, key)
  if protocol == "mint" then return wrk.format("POST", "/v1/api_keys", { Authorization = "Bearer " .. key }, '{"name":"new"}') end
  if protocol ~= "connect" then return wrk.format("GET", "/v1/verify", { Authorization = "Bearer " .. key }) end
  local path = "/strathon.auth.v1.ApiKeyService/VerifyKey"
  return wrk.format("POST", path, { ["Content-Type"] = "application/json" }, '{"key":"' .. key .. '"}')
end

function init(args)
  if args[2] == "random" then
    math.randomseed(os.time())
    local alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"
    local template = build(args[1], "stra_%c%c%c%c%c%c%c" .. string.rep("x", 36))
    local function letter() return alphabet:byte(math.random(64)) end
    request = function() return template:format(letter(), letter(), letter(), letter(), letter(), letter(), letter()) end
    -- wrk itself tells only successes from failures, so here each status is looked at.
    response = function(status) if status ~= 401 then unexpected = unexpected + 1 end end
  else
    for key in io.lines(args[2]) do requests[#requests + 1] = build(args[1], key) end
    math.randomseed(os.time())
    sent = math.random(#requests)
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('{"count":%d,"seconds":%f,"p50":%f,"p99":%f,"failed":%d,"lost":%d,"unexpected":%d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    errors.status, errors.connect + errors.read + errors.write + errors.timeout, threads[1]:get("unexpected")))
end
