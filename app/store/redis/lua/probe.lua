-- Redis refuses to start a script that may write wherever it would refuse a write. If replicas are
-- awaited, ARGV[1] of them, they must have something new to confirm: hung ones have all the rest.
if ARGV[1] ~= '0' then
  redis.call('SET', KEYS[1], '')
  redis.call('DEL', KEYS[1])
end
return 'ok'
