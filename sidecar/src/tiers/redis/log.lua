-- Appends to the log in KEYS[1] and returns its id, the stamp to go on from, and the records after that.
-- ARGV: an id for a new log, the caller's log and stamp, the expiry in milliseconds, then the records to append.
local key, kept = KEYS[1], 5000
local run = string.match(redis.call('INFO', 'server'), 'run_id:(%x+)') or ''
local log = redis.pcall('HMGET', key, 'id', 'run', 'head')
local id, head = log[1], tonumber(log[3])
-- A server that has restarted may have been restored from before some invalidation.
if not id or not head or log[2] ~= run then
  id, head = ARGV[1], 0
  redis.call('DEL', key)
  redis.call('HSET', key, 'id', id, 'run', run, 'head', head)
end
for at = 5, #ARGV do
  head = head + 1
  redis.call('HSET', key, head, ARGV[at], 'head', head)
  redis.call('HDEL', key, head - kept)
end
if redis.call('PTTL', key) < ARGV[4] / 2 then
  redis.call('PEXPIRE', key, ARGV[4])
end
local from = math.max(head - kept, 0)
local known = tonumber(ARGV[3])
if ARGV[2] == id and known >= from and known <= head then
  from = known
end
local records = {}
for stamp = from + 1, head do
  records[#records + 1] = redis.call('HGET', key, stamp) or ''
end
return {id, from, records}
