#!lua
-- KEYS: as in read.lua.
-- ARGV: count of guards, (space, condition, key, value) for each, then runs of changes:
-- (space, 'put', n, then n keys and values in turn) or (space, 'delete', n, then n keys).
-- Returns the indexes of the guards that failed.
--
-- Redis does not undo a script that fails half-way, so all that can fail comes before the first
-- change. The first line makes a server that is out of memory refuse the script whole.
local guards, failed = tonumber(ARGV[1]), {}

for i = 0, guards - 1 do
  local at = 4 * i + 2
  local rows, condition, key = KEYS[2 * ARGV[at] + 1], ARGV[at + 1], ARGV[at + 2]
  local holds
  if condition == 'equals' then
    holds = redis.call('HGET', rows, key) == ARGV[at + 3]
  else
    holds = (redis.call('HEXISTS', rows, key) == 1) == (condition == 'exists')
  end
  if not holds then failed[#failed + 1] = i end
end
if #failed > 0 then return failed end

local function each_run(visit)
  local at = 4 * guards + 2
  while at <= #ARGV do
    local put = ARGV[at + 1] == 'put'
    local last = at + 2 + ARGV[at + 2] * (put and 2 or 1)
    visit(KEYS[2 * ARGV[at] + 1], KEYS[2 * ARGV[at] + 2], put, at + 3, last)
    at = last + 1
  end
end

local forbidden = false
each_run(function(rows, order, put)
  -- These raise an error if the key holds another type.
  redis.call('HLEN', rows)
  redis.call('ZCARD', order)
  local allowed
  if put then
    allowed = redis.acl_check_cmd('HSET', rows, '', '') and redis.acl_check_cmd('ZADD', order, '0', '')
  else
    allowed = redis.acl_check_cmd('HDEL', rows, '') and redis.acl_check_cmd('ZREM', order, '')
  end
  forbidden = forbidden or not allowed
end)
if forbidden then return redis.error_reply('NOPERM this user needs HSET, HDEL, ZADD and ZREM') end

each_run(function(rows, order, put, first, last)
  if not put then
    if redis.call('HDEL', rows, unpack(ARGV, first, last)) > 0 then
      redis.call('ZREM', order, unpack(ARGV, first, last))
    end
  elseif redis.call('HSET', rows, unpack(ARGV, first, last)) > 0 then
    local members = {}
    for i = first, last, 2 do
      members[#members + 1] = '0'
      members[#members + 1] = ARGV[i]
    end
    redis.call('ZADD', order, unpack(members))
  end
end)
return failed
