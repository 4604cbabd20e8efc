-- Compare and set one record of the catalog. The empty string stands for no record.

local CATALOG, name, expected, record = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local limit, epoch = tonumber(ARGV[4]), ARGV[5]

if (redis.call('HGET', CATALOG, name) or '') ~= expected then return 'refused' end
if limit and redis.call('HLEN', CATALOG) > limit then return 'full' end

-- The epoch outlives every sketch, so a catalog that was lost differs from one that was emptied.
redis.call('HSETNX', CATALOG, ':epoch', epoch)
if record == '' then
  redis.call('HDEL', CATALOG, name)
else
  redis.call('HSET', CATALOG, name, record)
end
return 'ok'
