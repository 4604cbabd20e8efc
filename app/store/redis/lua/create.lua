-- Make an empty shard; ARGV[2] is its manifest. No key is ever left empty, and so absent: while a
-- slot migrates, Redis Cluster refuses a script unless all of its keys are on one node.

redis.call('XADD', LOG, 'MAXLEN', 0, '0-1', '', '')
redis.call('XADD', EXPIRY, 'MAXLEN', 0, '0-1', '', '')
redis.call('SET', TRAIL, request.link)
redis.call('HSET', PIECES, 'manifest', ARGV[2])
redis.call('ZADD', LOOSE, '+inf', '')
redis.call('HSET', RECEIPTS, '', '')

local head = {link = request.link, checkpoint = request.checkpoint}
for _, name in ipairs(NUMBERS) do head[name] = 0 end
for _, name in ipairs(ADDED) do head[name] = 0 end
head.folded_at = now_ms()
save(head)
return {'ok', summary(head)}
