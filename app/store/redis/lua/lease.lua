-- Take or renew the right to replace a checkpoint. It only saves work: publishing is safe without.

local head, fault = inspect()
if fault then return fault end

local now = now_ms()
local taken = head.lease_holder ~= request.holder and (tonumber(head.lease_until) or 0) > now
if taken or head.checkpoint ~= request.replaces then return {'refused', summary(head)} end
redis.call('HSET', HEAD, 'lease_holder', request.holder, 'lease_until', whole(now + request.ttl_ms))
return {'ok', summary(head)}
