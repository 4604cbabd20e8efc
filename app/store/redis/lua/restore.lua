-- Give a shard that is being restored some of what its back-up holds beside the counters.

local head, fault = inspect()
if fault then return fault end

head.updates, head.bound = request.updates or head.updates, request.bound or head.bound

for source, bookmark in pairs(request.sources or {}) do
  head.sources = head.sources + redis.call('HSET', POSITIONS, source, bookmark)
end

local keys = {}
for key, receipt in pairs(request.records or {}) do
  if redis.call('HSETNX', RECEIPTS, key, receipt) == 1 then keys[#keys + 1] = key end
end
if #keys > 0 then
  -- Their tickets are of another generation, and their entries came before the log's first.
  local group = '0 0 ' .. table.concat(keys, ' ')
  redis.call('ZADD', DEADLINES, whole(now_ms() + request.keep_ms), group)
  head.receipts, head.deadlines = head.receipts + #keys, head.deadlines + 1
end

save(head)
return {'ok', summary(head)}
