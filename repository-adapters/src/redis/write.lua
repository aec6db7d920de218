#!lua
-- KEYS: as in read.lua.
-- ARGV: the number of runs of guards, the runs of guards, and then the runs of changes. A run is a space, a
-- verb, a count n, and n keys. With 'equals' and 'put', a value follows each key.
-- Returns the indexes of the guards that failed.
--
-- Redis does not undo a script that fails half-way, so every step that can fail comes before the first change.
-- The first line of this file makes a server that is out of memory refuse the whole script.
local call, at = redis.call, 2

-- Returns the next run's hash and sorted set, its verb, and the indexes of its first and last arguments.
local function next_run()
  local space, verb, first = 2 * ARGV[at], ARGV[at + 1], at + 3
  at = first + ARGV[at + 2] * ((verb == 'equals' or verb == 'put') and 2 or 1)
  return KEYS[space + 1], KEYS[space + 2], verb, first, at - 1
end

local guard, failed = 0, {}
for _ = 1, tonumber(ARGV[1]) do
  local rows, _, verb, first, last = next_run()
  for i = first, last, verb == 'equals' and 2 or 1 do
    local holds
    if verb == 'equals' then
      holds = call('HGET', rows, ARGV[i]) == ARGV[i + 1]
    else
      holds = (call('HEXISTS', rows, ARGV[i]) == 1) == (verb == 'exists')
    end
    if not holds then failed[#failed + 1] = guard end
    guard = guard + 1
  end
end
if #failed > 0 then return failed end

local changes, count = at, #ARGV
while at <= count do
  local rows, order, verb = next_run()
  -- HLEN and ZCARD also raise an error if their key holds another type.
  if call('HLEN', rows) ~= call('ZCARD', order) then
    return redis.error_reply('DAMAGED ' .. rows .. ' and ' .. order .. ' differ in size')
  end
  local allowed
  if verb == 'put' then
    allowed = redis.acl_check_cmd('HSET', rows, '', '') and redis.acl_check_cmd('ZADD', order, '0', '')
  else
    allowed = redis.acl_check_cmd('HDEL', rows, '') and redis.acl_check_cmd('ZREM', order, '')
  end
  if not allowed then return redis.error_reply('NOPERM this user needs HSET, HDEL, ZADD and ZREM') end
end

at = changes
while at <= count do
  local rows, order, verb, first, last = next_run()
  if verb == 'delete' then
    if call('HDEL', rows, unpack(ARGV, first, last)) > 0 then
      call('ZREM', order, unpack(ARGV, first, last))
    end
  elseif call('HSET', rows, unpack(ARGV, first, last)) > 0 then
    -- ZADD needs a score before each key. The argument before each key is no longer needed, so it
    -- becomes the score.
    for i = first - 1, last - 2, 2 do ARGV[i] = '0' end
    call('ZADD', order, unpack(ARGV, first - 1, last - 1))
  end
end
return failed
