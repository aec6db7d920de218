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
