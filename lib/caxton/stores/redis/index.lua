-- Lists, builds and sweeps the index of a Redis store. Each call is atomic, so a caller that is
-- killed leaves nothing half done, and callers on many nodes need no lock.

-- A sorted set of the store's keys. Their scores are all 0, so they are sorted by their bytes.
local keys = KEYS[1]
-- A sorted set of the keys that expire, scored by their expiry.
local expiries = KEYS[2]
-- A hash about the scans of the database, which are numbered as they begin:
--   begun      the number of the latest scan
--   finished   the highest number of a scan that has finished
--   needed     the index is complete once `finished` has reached this
--   old_nodes  is present while nodes that do not index their writes are running
--   at:<id>    the number and the cursor of an unfinished scan
local scans = KEYS[3]
-- A set of the lease keys that such old nodes have held within the last day.
local old_leases = KEYS[4]
-- The remaining KEYS are the lease keys of the nodes that the caller is connected to.
local FIRST_CONNECTED = 5

local operation, namespace, lease_prefix = ARGV[1], ARGV[2], ARGV[3]

local STEP = 1000
local DAY = 86400000
-- This member of `keys` sorts after every real key. If it is missing, the set was deleted.
local SENTINEL = '\255'

local function counter(name)
  return tonumber(redis.call('HGET', scans, name) or 0)
end

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function invalidate()
  redis.call('HSET', scans, 'needed', counter('begun') + 1)
end

local function forget(key)
  redis.call('ZREM', keys, key)
  redis.call('ZREM', expiries, key)
end

-- Returns 'old' or 'new' for a key that a store wrote, and nil for any other.
local function writer(key)
  -- For a key that is not a string, this gives an error, which is a table.
  local head = redis.pcall('GETRANGE', key, 0, 39)
  if type(head) ~= 'string' then return nil end

  local uuid = '^%x%x%x%x%x%x%x%x%-%x%x%x%x%-([48])%x%x%x%-[89ab]%x%x%x%-%x%x%x%x%x%x%x%x%x%x%x%x'
  local version, value = string.match(head, uuid .. '(.*)')
  if version == '8' then return 'new' end
  if version == nil then return nil end

  -- An old value is JSON, a durable agent's record, or encrypted.
  for _, start in ipairs({'^[%[{"%d]', '^%-%d', '^true', '^fals', '^null', '^CAXD', '^\193\1'}) do
    if string.find(value, start) then return 'old' end
  end
  return nil
end

-- Records whether old nodes are running. While they are, no scan that has begun is enough.
local function watch_old_nodes()
  local leases = redis.call('SMEMBERS', old_leases)
  for index = FIRST_CONNECTED, #KEYS do table.insert(leases, KEYS[index]) end

  local running = false
  for _, lease in ipairs(leases) do
    if writer(lease) == 'old' then
      running = true
      redis.call('SADD', old_leases, lease)
      redis.call('PEXPIRE', old_leases, DAY)
    end
  end

  if running then
    redis.call('HSET', scans, 'old_nodes', 1)
    invalidate()
  elseif redis.call('HDEL', scans, 'old_nodes') == 1 then
    -- The last of them may have written behind the cursor of a scan.
    invalidate()
  end
end

local function index_expiry(key, time)
  local left = redis.call('PTTL', key)
  if left == -2 then
    forget(key)
  elseif left == -1 then
    redis.call('ZREM', expiries, key)
  else
    redis.call('ZADD', expiries, time + left + 1, key)
  end
end

local function adopt(key, time)
  redis.call('ZADD', keys, 0, key)
  index_expiry(key, time)
  if string.sub(key, 1, #lease_prefix) == lease_prefix and writer(key) == 'old' then
    redis.call('SADD', old_leases, key)
    redis.call('PEXPIRE', old_leases, DAY)
  end
end

-- A cursor is valid only in the Redis process that gave it, so a scan must not resume after a
-- restart or a failover. If an ACL refuses INFO, each caller has a scan of its own.
local function scan_field(caller)
  local info = redis.pcall('INFO', 'server')
  local run_id = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
  return 'at:' .. (run_id or caller)
end

local function finish_scan(number)
  redis.call('HSET', scans, 'finished', math.max(number, counter('finished')))

  -- This also drops the earlier scans that were abandoned.
  for _, field in ipairs(redis.call('HKEYS', scans)) do
    local other = string.match(redis.call('HGET', scans, field), '^(%d+) ')
    if other and tonumber(other) <= number then redis.call('HDEL', scans, field) end
  end
end

local function scan_one_step(caller)
  local field = scan_field(caller)
  local position = redis.call('HGET', scans, field)
  if not position then position = redis.call('HINCRBY', scans, 'begun', 1) .. ' 0' end

  local number, cursor = string.match(position, '(%d+) (%d+)')
  local pattern = string.gsub(namespace, '[\\*?%[%]]', '\\%0') .. '*'
  local reply = redis.call('SCAN', cursor, 'MATCH', pattern, 'COUNT', STEP)
  local time = now()

  for _, key in ipairs(reply[2]) do
    if writer(key) then adopt(key, time) end
  end

  redis.call('HSET', scans, field, number .. ' ' .. reply[1])
  if reply[1] == '0' then finish_scan(tonumber(number)) end
end

local function page(from, below, limit)
  local found = redis.call('ZRANGEBYLEX', keys, '[' .. from, '(' .. below, 'LIMIT', 0, limit + 1)
  local reply = #found > limit and {'more', found[limit]} or {'last'}

  for index = 1, math.min(#found, limit) do
    local key = found[index]
    if redis.call('EXISTS', key) == 1 then table.insert(reply, key) else forget(key) end
  end
  return reply
end

-- A listing is answered once the index is complete, or once a whole scan has run since the listing
-- began. `enough` is the number of that scan, and is empty in the listing's first call.
local function list(enough, caller, from, below, limit)
  if not redis.call('ZSCORE', keys, SENTINEL) or counter('needed') == 0 then
    redis.call('ZADD', keys, 0, SENTINEL)
    redis.call('DEL', scans)
    invalidate()
  end

  -- The minimum matters if the numbers have started again since the caller's last call.
  enough = math.min(tonumber(enough) or math.huge, counter('begun') + 1)

  local function ready()
    watch_old_nodes()
    return counter('finished') >= math.min(counter('needed'), enough)
  end

  if not ready() then
    scan_one_step(caller)
    if not ready() then return {'scanning', tostring(enough)} end
  end
  return page(from, below, tonumber(limit))
end

local function sweep()
  local time = now()
  local due = redis.call('ZRANGEBYSCORE', expiries, '-inf', time, 'LIMIT', 0, STEP)

  -- An old node may have given a key another expiry, so each is looked up.
  for _, key in ipairs(due) do index_expiry(key, time) end
  watch_old_nodes()
  return #due == STEP and 'more' or 'done'
end

if operation == 'list' then
  return list(unpack(ARGV, 4))
elseif operation == 'sweep' then
  return sweep()
else
  invalidate()
  return 'done'
end
