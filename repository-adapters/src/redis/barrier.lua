#!lua flags=allow-oom
-- Sends the replicas a dummy write for WAIT to wait on. The write skips the append-only file, so
-- it costs no disk sync.
--
-- In a cluster, KEYS are the two keys of a space, and the write repeats that space's placeholder. A key of the
-- barrier's own could come into being on both sides of a migration.
if KEYS[2] and redis.call('ZADD', KEYS[2], 0, '') == 1 then
  redis.call('HSET', KEYS[1], '', '')
end
redis.set_repl(redis.REPL_REPLICA)
return redis.call('HSET', KEYS[1], '', '')
