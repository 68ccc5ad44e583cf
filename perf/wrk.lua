-- Arguments: the connections, how many requests to pipeline, and how many URLs to go round in a
-- scattered order, or 0 to give each request a URL of its own. Then, optionally, "zipf" to draw them by
-- popularity, or the number from which to count.

function setup(thread)
  only_thread = thread
end

function init(args)
  connections, depth = tonumber(args[1]), tonumber(args[2])
  local urls = tonumber(args[3])
  if urls ~= 1 then
    local before, after = wrk.format(nil, wrk.path .. "NUMBER"):match("^(.*)NUMBER(.*)$")
    local count = urls == 0 and (tonumber(args[4]) or 0) or os.time() * 4099 % urls
    math.randomseed(os.time())
    request = function()
      if args[4] == "zipf" then
        -- The chance of each number falls as its reciprocal.
        return before .. math.floor((urls + 1) ^ math.random()) .. after
      end
      count = count + 1
      return before .. (urls == 0 and count or count * 7919 % urls) .. after
    end
  else
    local batch = wrk.format():rep(depth)
    request = function() return batch end
  end
end

-- wrk calls `request` for each request only if it exists when the script is loaded.
function request() end

-- wrk makes up for stalls by counting each latency again at every `interval` below it. It takes
-- the interval from requests but times whole batches, which ruins its percentiles when pipelining.
-- So this takes the extra counts out again.
local function batch_p99(latency, interval)
  local values, counts, total = {}, {}, 0
  for index = 1, #latency do
    local value, count = latency(index)
    values[index], counts[value] = value, count
  end
  local function measured(value)
    return counts[value] - (value > interval and counts[value + interval] or 0)
  end
  for _, value in ipairs(values) do total = total + measured(value) end
  local above = 0
  for index = #values, 1, -1 do
    above = above + measured(values[index])
    if above > total / 100 then return values[index] end
  end
  return 0
end

function done(summary, latency)
  local errors, p99 = summary.errors, latency:percentile(99)
  if only_thread:get("depth") > 1 then
    local each = math.floor(summary.requests / only_thread:get("connections"))
    p99 = batch_p99(latency, math.floor(summary.duration / each))
  end
  io.write(string.format("RESULT %d %d %d %d %d\n", summary.requests, summary.bytes, summary.duration, p99,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
