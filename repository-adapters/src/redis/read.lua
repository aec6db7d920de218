#!lua flags=allow-oom
-- This script omits the no-writes flag on purpose, so that a replica, whose data may be stale,
-- refuses to run it.
--
-- KEYS: for each space in turn, a hash of its rows and a sorted set of their keys.
-- ARGV: the budget; the number of runs of gets; (space, n, then n keys) for each run; and then (space, from,
-- to, reverse, limit) for each scan.
-- Returns the values of the gets, and for each scan a list in which keys and values alternate.
local left, values, pages = tonumber(ARGV[1]), {}, {}

-- Appends the values of keys[first..last] to `into`, until the budget is spent. A missing row gives false. A
-- command costs more than a row, so each HMGET asks for more rows than the last, as long as the rows are small.
local function fetch(rows, keys, first, last, into)
  local step, count = 4, #into
  while first <= last and left > 0 do
    local before = left
    local found = redis.call('HMGET', rows, unpack(keys, first, math.min(last, first + step - 1)))
    for i = 1, #found do
      local value = found[i]
      into[count + i] = value
      if value then left = left - #value end
      if left <= 0 then return end
    end
    first, count = first + #found, count + #found
    step = before - left < 65536 and math.min(2 * step, 64) or 4
  end
end

local start = 3
for _ = 1, tonumber(ARGV[2]) do
  local last = start + 1 + ARGV[start + 1]
  fetch(KEYS[2 * ARGV[start] + 1], ARGV, start + 2, last, values)
  start = last + 1
end

local checked = {}
for at = start, #ARGV, 5 do
  local rows, order = KEYS[2 * ARGV[at] + 1], KEYS[2 * ARGV[at] + 2]
  local page = {}
  if left > 0 then
    if not checked[rows] and redis.call('HLEN', rows) ~= redis.call('ZCARD', order) then
      return redis.error_reply('DAMAGED ' .. rows .. ' and ' .. order .. ' differ in size')
    end
    checked[rows] = true
    local range = ARGV[at + 3] == '1' and 'ZREVRANGEBYLEX' or 'ZRANGEBYLEX'
    local keys = redis.call(range, order, ARGV[at + 1], ARGV[at + 2], 'LIMIT', 0, ARGV[at + 4])
    local found = {}
    fetch(rows, keys, 1, #keys, found)
    for i, value in ipairs(found) do
      if not value then
        return redis.error_reply('DAMAGED ' .. order .. ' lists a row that ' .. rows .. ' lacks')
      end
      page[2 * i - 1], page[2 * i] = keys[i], value
    end
  end
  pages[#pages + 1] = page
end

return {values, pages}
