-- What must be read at the same instant as the head: the position of one source or of all and, for
-- a back-up, how far version 1's list of idempotency records reaches.

local head, fault = inspect()
if fault then return fault end

local last = redis.call('XREVRANGE', EXPIRY, '+', '-', 'COUNT', 1)[1]
local positions = request.source and {request.source, redis.call('HGET', POSITIONS, request.source)}
  or redis.call('HGETALL', POSITIONS)
return {'ok', summary(head), {positions, last and last[1] or '0-1'}}
