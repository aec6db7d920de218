#!lua flags=allow-oom
-- Sends the replicas a dummy write for WAIT to wait on. The write skips the append-only file, so
-- it costs no disk sync.
redis.set_repl(redis.REPL_REPLICA)
return redis.call('HSET', KEYS[1], '', '')
