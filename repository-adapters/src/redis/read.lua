#!lua flags=allow-oom
-- Not flagged no-writes, so that a replica, whose data may be old, refuses it.
--
-- KEYS: a hash of rows and a sorted set of their keys, for each space in turn.
-- ARGV: budget, count of gets, (space, key) for each get, then (space, from, to, reverse, limit)
-- for each scan. Returns the values, and for each scan its keys and values in turn.
local left, gets = tonumber(ARGV[1]), tonumber(ARGV[2])
local values, pages = {}, {}

for i = 1, gets do
  if left <= 0 then break end
  local value = redis.call('HGET', KEYS[2 * ARGV[2 * i + 1] + 1], ARGV[2 * i + 2])
  values[i] = value
  if value then left = left - #value end
end

for at = 2 * gets + 3, #ARGV, 5 do
  local rows, order = KEYS[2 * ARGV[at] + 1], KEYS[2 * ARGV[at] + 2]
  local page = {}
  if left > 0 then
    local range = ARGV[at + 3] == '1' and 'ZREVRANGEBYLEX' or 'ZRANGEBYLEX'
    for _, key in ipairs(redis.call(range, order, ARGV[at + 1], ARGV[at + 2], 'LIMIT', 0, ARGV[at + 4])) do
      local value = redis.call('HGET', rows, key)
      if not value then return redis.error_reply('ERR ' .. order .. ' lists a row that ' .. rows .. ' lacks') end
      page[#page + 1] = key
      page[#page + 1] = value
      left = left - #value
      if left <= 0 then break end
    end
  end
  pages[#pages + 1] = page
end

return {values, pages}
