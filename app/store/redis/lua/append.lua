-- Log a group of writes as one entry, ARGV[2], and record their idempotency keys: all or nothing.

local head, fault = inspect()
if fault then return fault end

local keys, earlier, repeated = {}, {}, false
for i, write in ipairs(request.writes) do
  earlier[i] = write.key and redis.call('HGET', RECEIPTS, write.key) or false
  repeated = repeated or earlier[i]
  keys[#keys + 1] = write.key
end
if repeated then
  -- WAIT covers only what precedes this connection's last write, so make one.
  save(head)
  return {'repeated', summary(head), earlier}
end

if head.offset - head.base_offset >= request.max_backlog then return {'backlog', summary(head)} end
if #keys > 0 and head.receipts + #keys > request.max_keys then return {'keys', summary(head)} end
if not all_loose(request.pieces) then return {'swept', summary(head)} end

-- No counter's magnitude exceeds `bound`. It grows by each entry's gross weight, until a worker
-- brings proof: the true peak with this entry applied, as of some point in the log.
local bound, proof = head.bound + request.gross, request.proof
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

local function later(pane, other)
  return pane and other and math.max(pane, other) or pane or other
end

local newest, lates, accepted = later(head.newest, request.newest), {}, {}
for i, write in ipairs(request.writes) do
  newest = later(newest, write.newest)
  lates[i] = write.late or 0
  for _, pane in ipairs(write.panes or {}) do
    if pane[1] <= newest - request.keep then lates[i] = lates[i] + pane[2] end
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
fasten(request.pieces)
for i, write in ipairs(request.writes) do
  if write.key then
    local receipt = string.format('%s %d %d', write.digest, accepted[i], lates[i])
    redis.call('HSET', RECEIPTS, write.key, receipt)
  end
end
if #keys > 0 then redis.call('XADD', EXPIRY, '*', 'keys', table.concat(keys, ' ')) end
save(head)
return {'ok', summary(head), lates}
