-- Record damage that only a full read can find, so that every worker refuses the shard.

local head, fault = inspect()
if fault then return fault end

if head.checkpoint ~= request.checkpoint then return {'refused', summary(head)} end
redis.call('HSET', HEAD, 'damage', request.damage)
return {'damaged', request.damage}
