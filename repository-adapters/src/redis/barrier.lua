#!lua flags=allow-oom
-- Sends the replicas a write that means nothing, for WAIT to wait on. It skips the append-only file,
-- so it costs no sync.
redis.set_repl(redis.REPL_REPLICA)
return redis.call('HSET', KEYS[1], '', '')
