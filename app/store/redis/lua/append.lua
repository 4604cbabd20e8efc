-- Log a group of writes as one entry, ARGV[2], record their idempotency keys and move their
-- sources: all or nothing. No two writes of a group have the same key or the same source.

local head, fault = inspect()
if fault then return fault end

local keys, latest_ticket, sources = {}, 0, head.sources
local was_empty, previous_seq = head.bound == 0, head.seq
local bookmarks = {}  -- Of the sources that move, as they are stored now.

-- Why a write is not to be applied, or false.
local function objection(write)
  local record = write.key and redis.call('HGET', RECEIPTS, write.key)
  if record then return {'repeated', record} end
  if write.ticket and write.ticket <= head.forgotten then return {'stale', ''} end
  local move = write.move
  if not move then return false end
  local stored = redis.call('HGET', POSITIONS, move.source)
  bookmarks[move.source] = stored and cjson.decode(stored) or {}
  local position = bookmarks[move.source].position or false
  if not move.target then
    return not stored and {'unknown', ''}
  elseif position ~= (move.start or false) then
    return {'elsewhere', position or ''}
  elseif not stored then
    sources = sources + 1
    return sources > request.max_sources and {'crowded', ''}
  end
  return false
end

local objections, objected = {}, false
for i, write in ipairs(request.writes) do
  objections[i] = objection(write)
  objected = objected or objections[i]
  if write.key then
    keys[#keys + 1], latest_ticket = write.key, math.max(latest_ticket, write.ticket or 0)
  end
end
if objected then
  -- WAIT covers only what precedes this connection's last write, so make one.
  save(head)
  return {'objected', summary(head), objections}
end

if head.offset - head.base_offset >= request.max_backlog then return {'backlog', summary(head)} end
if #keys > 0 and head.receipts + #keys > request.max_keys then return {'keys', summary(head)} end
if not all_loose(request.pieces) then return {'swept', summary(head)} end

-- No counter's magnitude exceeds `bound`, and nor does the size of any groups, on the same scale
-- (see `Usage`). It grows by the most that each entry can add, until a worker brings proof: the
-- true peak with this entry applied, as of some point in the log.
local bound, proof = head.bound + request.growth, request.proof
if proof then
  bound = proof.peak + (head.bound - proof.bound)
  local current = proof.mark.link == head.link
  local roomy = head.exact_seq <= proof.mark.seq and bound <= request.max_bound
  if not (current or roomy and passes_through(head, proof.mark)) then
    return {'bound', summary(head)}
  end
  head.exact_seq = head.seq + 1
elseif bound > request.max_bound then
  return {'bound', summary(head)}
end

local newest, lates, accepted = later(head.newest, request.newest), {}, {}
for i, write in ipairs(request.writes) do
  newest = later(newest, write.newest)
  lates[i] = write.late or 0
  for _, expiring in ipairs(write.expiring or {}) do
    local late_from, count = unpack(expiring)
    if late_from <= newest then lates[i] = lates[i] + count end
  end
  accepted[i] = write.count - lates[i]
  head.updates = head.updates + accepted[i]
end

local after = head.link
head.seq, head.offset, head.link = head.seq + 1, head.offset + request.weight, request.link
head.bound, head.newest, head.receipts = bound, newest, head.receipts + #keys
local entry = {'after', after, 'link', head.link, 'body', ARGV[2]}
if redis.pcall('XADD', LOG, entry_id(head), unpack(entry)).err then return {'missing', 'log'} end
redis.call('SETRANGE', TRAIL, trail_position(head.seq), head.link)
retain(request.pieces)

local now = now_ms()

-- The new bookmark of a source, with what it keeps of the old one.
local function renewed(new, old)
  new.moved_at, new.seq = now, head.seq
  local undisturbed = old.alone and (old.seq or 0) == previous_seq
  new.alone = #request.writes == 1 and (was_empty or undisturbed) or nil
  if new.loss then
    new.lost_at, new.losses = now, (old.losses or 0) + 1
  else
    new.loss, new.lost_at, new.losses = old.loss, old.lost_at, old.losses
  end
  return cjson.encode(new)
end

for i, write in ipairs(request.writes) do
  if write.key then
    local receipt = string.format('%s %d %d', write.digest, accepted[i], lates[i])
    redis.call('HSET', RECEIPTS, write.key, receipt)
  end
  local move = write.move
  if move and move.target then
    local bookmark = renewed(move.target, bookmarks[move.source])
    head.sources = head.sources + redis.call('HSET', POSITIONS, move.source, bookmark)
  elseif move then
    head.sources = head.sources - redis.call('HDEL', POSITIONS, move.source)
  end
end
if #keys > 0 then
  -- Forgetting a ticket that is still in the future would make everyone else's stale.
  local deadline = whole(math.max(now, latest_ticket) + request.keep_ms)
  local group = string.format('%d %d ', latest_ticket, head.seq) .. table.concat(keys, ' ')
  head.deadlines = head.deadlines + redis.call('ZADD', DEADLINES, deadline, group)
end
save(head)
return {'ok', summary(head), lates, after}
