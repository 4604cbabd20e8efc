-- Store one piece of a blob, ARGV[2]. It is loose, and will be swept, until something refers to it.

local head, fault = inspect()
if fault then return fault end

redis.call('ZADD', LOOSE, whole(now_ms() + request.ttl_ms), request.field)
head.pieces = head.pieces + redis.call('HSET', PIECES, request.field, ARGV[2])
save(head)
return {'ok', summary(head)}
