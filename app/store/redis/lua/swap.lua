-- Compare and set fields of the catalog, all or none. The empty string stands for no record.
-- After the limit and the epoch, ARGV holds each field, its expected record and its new one.

local CATALOG, limit, epoch = KEYS[1], tonumber(ARGV[1]), ARGV[2]

local function count_sketches()
  local count = 0
  for _, field in ipairs(redis.call('HKEYS', CATALOG)) do
    if field:sub(1, 1) ~= ':' then count = count + 1 end
  end
  return count
end

for i = 3, #ARGV, 3 do
  if (redis.call('HGET', CATALOG, ARGV[i]) or '') ~= ARGV[i + 1] then return 'refused' end
end
if limit and redis.call('HLEN', CATALOG) > limit and count_sketches() >= limit then return 'full' end

-- The epoch outlives every sketch, so a catalog that was lost differs from one that was emptied.
redis.call('HSETNX', CATALOG, ':epoch', epoch)
for i = 3, #ARGV, 3 do
  if ARGV[i + 2] == '' then
    redis.call('HDEL', CATALOG, ARGV[i])
  else
    redis.call('HSET', CATALOG, ARGV[i], ARGV[i + 2])
  end
end
return 'ok'
