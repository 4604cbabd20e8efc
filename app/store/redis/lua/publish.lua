-- Replace the checkpoint by the one whose manifest is ARGV[2], and trim the log that it covers.

local head, fault = inspect()
if fault then return fault end

local mark = request.mark

local function in_history()
  local known = passes_through(head, mark)
  if known ~= nil then return known end
  local entry = redis.call('XRANGE', LOG, entry_id(mark), entry_id(mark))[1]
  return entry and entry[2][4] == mark.link
end

if head.checkpoint ~= request.replaces or not in_history() or not all_loose(request.pieces) then
  discard(request.pieces)
  return {'refused', summary(head)}
end

retain(request.pieces)
for _, field in ipairs(request.retired) do redis.call('ZADD', LOOSE, 0, field) end
redis.call('HSET', PIECES, 'manifest', ARGV[2])
redis.call('XTRIM', LOG, 'MINID', entry_id({offset = mark.offset, seq = mark.seq + 1}))
head.checkpoint, head.base_seq, head.base_offset = request.checkpoint, mark.seq, mark.offset
head.folded_at, head.oldest = now_ms(), request.oldest
-- The panes that this checkpoint left out are gone, so the window must not go back to them.
head.newest = later(head.newest, request.newest)
save(head)
redis.call('HDEL', HEAD, 'lease_holder', 'lease_from', 'lease_until')
return {'ok', summary(head)}
