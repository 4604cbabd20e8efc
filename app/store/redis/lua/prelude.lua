-- Precedes every script that works on a shard. Redis does not undo a script that fails halfway, so
-- each one checks everything first and writes last. The first element of a reply is its status.

local HEAD, LOG, TRAIL, PIECES, LOOSE, RECEIPTS, EXPIRY, DEADLINES, POSITIONS = unpack(KEYS)
local request = cjson.decode(ARGV[1])

-- The trail is a ring that holds the links of the latest entries, folded or not.
local LINK_BYTES, TRAIL_LINKS = 16, 4096

-- Left to itself, Lua would write a large number with an exponent.
local function whole(number)
  return string.format('%d', number)
end

local function now_ms()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- The later of two panes, either of which may be nil.
local function later(pane, other)
  return pane and other and math.max(pane, other) or pane or other
end

local function entry_id(mark)
  return whole(mark.offset) .. '-' .. whole(mark.seq)
end

local function trail_position(seq)
  return seq % TRAIL_LINKS * LINK_BYTES
end

-- Whether the shard's history passes through `mark`; nil if that is too long ago to tell.
local function passes_through(head, mark)
  if mark.seq >= head.seq then
    return mark.link == head.link
  elseif head.seq - mark.seq < TRAIL_LINKS then
    local at = trail_position(mark.seq)
    return redis.call('GETRANGE', TRAIL, at, at + LINK_BYTES - 1) == mark.link
  end
end

-- A piece is *loose* while no log entry or manifest refers to it. Loose pieces are freed in time.
local function all_loose(fields)
  for _, field in ipairs(fields) do
    if not redis.call('ZSCORE', LOOSE, field) then return false end
  end
  return true
end

-- Keep these pieces, which something now refers to.
local function retain(fields)
  for _, field in ipairs(fields) do redis.call('ZREM', LOOSE, field) end
end

-- Have those of these pieces that are loose freed at once.
local function discard(fields)
  for _, field in ipairs(fields) do redis.call('ZADD', LOOSE, 'XX', 0, field) end
end

-- The head's checksum covers these fields. The lease and `damage` stand beside them.
local TOKENS = {'link', 'checkpoint'}
local NUMBERS = {
  'seq', 'offset', 'base_seq', 'base_offset', 'updates', 'bound', 'exact_seq', 'era', 'folded_at',
  'pieces', 'receipts',
}
local PANES = {'newest', 'oldest'}
-- Version 2 added these fields, and the keys that two of them count. They have a checksum of their
-- own, so that a service of version 1 can work on the same shard during an upgrade.
local ADDED = {'forgotten', 'deadlines', 'sources'}

local function flatten(head, ...)
  local flat = {}
  for _, names in ipairs({...}) do
    for _, name in ipairs(names) do
      local value = head[name] or ''
      flat[#flat + 1] = name
      flat[#flat + 1] = type(value) == 'number' and whole(value) or value
    end
  end
  return flat, redis.sha1hex(table.concat(flat, ' ')):sub(1, 8)
end

local function save(head)
  if not head.checksum2 then
    redis.call('ZADD', DEADLINES, '+inf', '')
    redis.call('HSET', POSITIONS, '', '')
  end
  local flat, checksum = flatten(head, TOKENS, NUMBERS, PANES)
  local added, checksum2 = flatten(head, ADDED)
  for _, word in ipairs(added) do flat[#flat + 1] = word end
  redis.call('HSET', HEAD, 'checksum', checksum, 'checksum2', checksum2, unpack(flat))
end

local function read_head()
  local stored, head = redis.pcall('HGETALL', HEAD), {}
  for i = 1, #stored, 2 do head[stored[i]] = stored[i + 1] end
  if head.checksum ~= select(2, flatten(head, TOKENS, NUMBERS, PANES)) then return nil end
  if head.checksum2 and head.checksum2 ~= select(2, flatten(head, ADDED)) then return nil end
  for _, name in ipairs(NUMBERS) do head[name] = tonumber(head[name]) end
  for _, name in ipairs(PANES) do head[name] = tonumber(head[name]) end
  for _, name in ipairs(ADDED) do head[name] = tonumber(head[name]) or 0 end
  return head
end

-- The head says how large every other key must be, so a loss shows in constant time.
local function missing_part(head)
  if redis.pcall('XLEN', LOG) ~= head.seq - head.base_seq then
    return 'log'
  elseif redis.pcall('HLEN', PIECES) ~= head.pieces + 1 then
    return 'checkpoint'
  elseif redis.pcall('STRLEN', TRAIL) ~= math.min(head.seq + 1, TRAIL_LINKS) * LINK_BYTES then
    return 'trail'
  elseif redis.pcall('HLEN', RECEIPTS) ~= head.receipts + 1
      or redis.call('TYPE', EXPIRY).ok ~= 'stream'
      or head.checksum2 and redis.pcall('ZCARD', DEADLINES) ~= head.deadlines + 1 then
    return 'idempotency records'
  elseif head.checksum2 and redis.pcall('HLEN', POSITIONS) ~= head.sources + 1 then
    return 'positions'
  elseif redis.call('TYPE', LOOSE).ok ~= 'zset' then
    return 'list of loose pieces'
  end
end

-- The head of a sound shard, or nil and the reply that says what is wrong with it.
local function inspect()
  local head = read_head()
  if not head then return nil, {'missing', 'head'} end
  if head.damage then return nil, {'damaged', head.damage} end
  local part = missing_part(head)
  if part then return nil, {'missing', part} end
  local seen = request.seen
  if seen and seen.era >= head.era and passes_through(head, seen.mark) == false then
    -- Only the caller knows of the loss, so tell all workers. A new era voids what they have seen,
    -- which lets an operator accept the loss by removing `damage`.
    head.era = seen.era + 1
    save(head)
    redis.call('HSET', HEAD, 'damage', 'rolled back')
    return nil, {'damaged', 'rolled back'}
  end
  return head
end

-- The fields of `Head`, in order.
local function summary(head)
  local now = now_ms()
  return {
    head.seq, head.offset, head.link, head.base_seq, head.base_offset, head.checkpoint,
    head.updates, head.bound, head.era, math.abs(now - head.folded_at),
    head.newest or false, head.oldest or false, now, head.forgotten, head.sources,
  }
end
