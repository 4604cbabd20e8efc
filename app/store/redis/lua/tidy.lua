-- Free a bounded number of loose pieces and expired idempotency records; say if more may be due.

local head, fault = inspect()
if fault then return fault end

local PIECES_AT_ONCE, GROUPS_AT_ONCE, KEYS_AT_ONCE = 32, 200, 2000
local now = now_ms()

local fields = redis.call('ZRANGE', LOOSE, 0, whole(now), 'BYSCORE', 'LIMIT', 0, PIECES_AT_ONCE)
if #fields > 0 then
  head.pieces = head.pieces - redis.call('HDEL', PIECES, unpack(fields))
  redis.call('ZREM', LOOSE, unpack(fields))
end

-- `keys` go, and with them the proof that a write whose ticket is as old as `time` was not applied.
local forgotten = 0
local function forget(time, keys)
  for key in string.gmatch(keys, '%S+') do
    forgotten = forgotten + redis.call('HDEL', RECEIPTS, key)
  end
  head.forgotten = math.max(head.forgotten, tonumber(time))
end

local due = redis.call('ZRANGE', DEADLINES, 0, whole(now), 'BYSCORE', 'LIMIT', 0, GROUPS_AT_ONCE)
for _, group in ipairs(due) do
  if forgotten >= KEYS_AT_ONCE then break end
  forget(string.match(group, '(%d+) %d+ (.*)'))
  head.deadlines = head.deadlines - redis.call('ZREM', DEADLINES, group)
end

-- Version 1 lists its records by when they were made, and does not say how long they are to last.
local cutoff = whole(math.max(now - request.version_1_keep_ms, 0))
local entries = redis.call('XRANGE', EXPIRY, '-', cutoff, 'COUNT', GROUPS_AT_ONCE)
for _, entry in ipairs(entries) do
  if forgotten >= KEYS_AT_ONCE then break end
  forget(string.match(entry[1], '%d+'), entry[2][2])
  redis.call('XDEL', EXPIRY, entry[1])
end

head.receipts = head.receipts - forgotten
-- Saving a head of version 1 makes the keys that it lacks.
if #fields + #due + #entries > 0 or not head.checksum2 then save(head) end

local more = #fields == PIECES_AT_ONCE or #due + #entries >= GROUPS_AT_ONCE
  or forgotten >= KEYS_AT_ONCE
return {more and 'more' or 'ok', summary(head)}
