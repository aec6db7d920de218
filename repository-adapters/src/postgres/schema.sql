-- Runs on each new connection, with {schema} replaced. It does nothing if the functions exist, so a role needs
-- the right to create objects only the first time. If you change a function, give its name a new number.
DO $setup$ BEGIN
  FOR pass IN 1..2 LOOP
    IF EXISTS (SELECT FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
               WHERE nspname = '{schema}' AND proname = 'ordino_write_1') THEN
      RETURN;
    END IF;
    -- Concurrent CREATE ... IF NOT EXISTS can fail, so processes that start together take turns.
    PERFORM pg_advisory_xact_lock(hashtext('ordino {schema}'));
  END LOOP;

  IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{schema}') THEN
    CREATE SCHEMA "{schema}";
  END IF;
  -- A null value is a placeholder, which never outlives the write that made it. The fillfactor leaves free
  -- space on each page, so that an update need not touch the index.
  CREATE TABLE IF NOT EXISTS "{schema}".ordino_rows (
    space smallint, key bytea, value bytea, PRIMARY KEY (space, key)
  ) WITH (fillfactor = 85, autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_scale_factor = 0.02);
  ALTER TABLE "{schema}".ordino_rows ALTER value SET STORAGE EXTERNAL;

  -- The function is STABLE, so every query in it uses the snapshot of the call. In the result, part 0 holds the
  -- gets, and part n holds the nth scan. The settings stop Postgres from choosing a full table scan while the
  -- table is small, and then keeping that plan.
  CREATE OR REPLACE FUNCTION "{schema}".ordino_read_1(
    budget bigint, get_spaces smallint[], get_keys bytea[],
    scan_spaces smallint[], starts bytea[], ends bytea[], reverses boolean[], limits bigint[]
  ) RETURNS TABLE (part integer, found_key bytea, found_value bytea) LANGUAGE plpgsql STABLE
  SET plan_cache_mode = force_generic_plan SET jit = off
  SET enable_seqscan = off SET enable_bitmapscan = off AS $read$
  DECLARE
    scan record;
  BEGIN
    part := 0;
    FOR found_value IN
      SELECT (SELECT value FROM "{schema}".ordino_rows r WHERE r.space = g.space AND r.key = g.key)
      FROM unnest(get_spaces, get_keys) WITH ORDINALITY g(space, key, n) ORDER BY n
    LOOP
      RETURN NEXT;
      budget := budget - coalesce(octet_length(found_value), 0);
      IF budget <= 0 THEN RETURN; END IF;
    END LOOP;

    FOR scan IN
      SELECT * FROM unnest(scan_spaces, starts, ends, reverses, limits)
      WITH ORDINALITY s(space, low, high, backwards, most, n) ORDER BY n
    LOOP
      part := scan.n;
      FOR found_key, found_value IN
        (SELECT key, value FROM "{schema}".ordino_rows WHERE NOT scan.backwards
         AND space = scan.space AND key >= scan.low AND key < scan.high ORDER BY key LIMIT scan.most)
        UNION ALL
        (SELECT key, value FROM "{schema}".ordino_rows WHERE scan.backwards
         AND space = scan.space AND key >= scan.low AND key < scan.high ORDER BY key DESC LIMIT scan.most)
      LOOP
        RETURN NEXT;
        budget := budget - octet_length(found_value);
        IF budget <= 0 THEN RETURN; END IF;
      END LOOP;
    END LOOP;
  END $read$;

  -- Uses two-phase locking, in key order, so that writes are serializable and never deadlock.
  --
  -- The first statement takes every lock, and puts the rows that have no guard. A null in `vals` locks a row
  -- without changing it, or inserts a placeholder to lock if the row is absent. Next, the function checks the
  -- guards. Last, it makes the "late" changes: the deletes, and the puts to guarded rows. It returns the
  -- indexes of the guards that failed.
  CREATE OR REPLACE FUNCTION "{schema}".ordino_write_1(
    spaces smallint[], keys bytea[], vals bytea[],
    guard_spaces smallint[], guard_keys bytea[], must_exist boolean[], must_equal bytea[],
    late_spaces smallint[], late_keys bytea[], late_vals bytea[]
  ) RETURNS bigint[] LANGUAGE plpgsql
  SET plan_cache_mode = force_generic_plan SET jit = off
  SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off AS $write$
  DECLARE
    failed bigint[];
  BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
      RAISE feature_not_supported USING MESSAGE = 'Ordino needs default_transaction_isolation = read committed';
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
      SET LOCAL synchronous_commit = on;
    END IF;

    BEGIN
      INSERT INTO "{schema}".ordino_rows SELECT * FROM unnest(spaces, keys, vals)
      ON CONFLICT (space, key) DO UPDATE SET value = excluded.value WHERE excluded.value IS NOT NULL;

      IF cardinality(guard_keys) > 0 THEN
        SELECT array_agg(n - 1 ORDER BY n) INTO failed
        FROM unnest(guard_spaces, guard_keys, must_exist, must_equal) WITH ORDINALITY g(space, key, present, equal, n)
        JOIN "{schema}".ordino_rows r USING (space, key)
        WHERE (r.value IS NOT NULL) <> present OR r.value <> equal;
        IF failed IS NOT NULL THEN RAISE SQLSTATE 'OR001'; END IF;
      END IF;
    EXCEPTION WHEN SQLSTATE 'OR001' THEN
      RETURN failed;
    END;

    IF cardinality(late_keys) > 0 THEN
      WITH late AS (SELECT * FROM unnest(late_spaces, late_keys, late_vals) l(space, key, value)),
      deleted AS (DELETE FROM "{schema}".ordino_rows r USING late
                  WHERE late.value IS NULL AND r.space = late.space AND r.key = late.key)
      UPDATE "{schema}".ordino_rows r SET value = late.value FROM late
      WHERE late.value IS NOT NULL AND r.space = late.space AND r.key = late.key;
    END IF;
    RETURN '{}';
  END $write$;
END $setup$;
