-- Take or renew the right to replace a checkpoint. It only saves work: publishing is safe without.

local head, fault = inspect()
if fault then return fault end

local now = now_ms()
-- A lease that begins in the future was granted before the clock stepped back.
local running = (tonumber(head.lease_from) or 0) <= now and now < (tonumber(head.lease_until) or 0)
local taken = running and head.lease_holder ~= request.holder
if taken or head.checkpoint ~= request.replaces then return {'refused', summary(head)} end
local term = {'lease_from', whole(now), 'lease_until', whole(now + request.ttl_ms)}
redis.call('HSET', HEAD, 'lease_holder', request.holder, unpack(term))
return {'ok', summary(head)}
