-- Free a bounded number of loose pieces and expired idempotency records; say if more may be due.

local head, fault = inspect()
if fault then return fault end

local PIECES_AT_ONCE, ENTRIES_AT_ONCE, KEYS_AT_ONCE = 32, 200, 2000
local now = now_ms()

local fields = redis.call('ZRANGE', LOOSE, 0, whole(now), 'BYSCORE', 'LIMIT', 0, PIECES_AT_ONCE)
if #fields > 0 then
  head.pieces = head.pieces - redis.call('HDEL', PIECES, unpack(fields))
  redis.call('ZREM', LOOSE, unpack(fields))
end

local cutoff, forgotten = whole(math.max(now - request.keep_ms, 0)), 0
local entries = redis.call('XRANGE', EXPIRY, '-', cutoff, 'COUNT', ENTRIES_AT_ONCE)
for _, entry in ipairs(entries) do
  if forgotten >= KEYS_AT_ONCE then break end
  for key in string.gmatch(entry[2][2], '%S+') do
    forgotten = forgotten + redis.call('HDEL', RECEIPTS, key)
  end
  redis.call('XDEL', EXPIRY, entry[1])
end
head.receipts = head.receipts - forgotten
if #fields > 0 or forgotten > 0 then save(head) end

local more = #fields == PIECES_AT_ONCE or #entries == ENTRIES_AT_ONCE or forgotten >= KEYS_AT_ONCE
return {more and 'more' or 'ok', summary(head)}
