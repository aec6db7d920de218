-- Applies a write whose rows are all in the expected state. The rows are in key order, and are split into
-- runs that each take one statement. Run n ends at row ends[n]. If any row is not in the expected state, the
-- function changes nothing and returns false.
CREATE OR REPLACE FUNCTION "{schema}".ordino_shortcut_2(
  verbs text[], ends integer[], spaces smallint[], keys bytea[], vals bytea[], must_equal bytea[]
) RETURNS boolean LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET enable_sort = off AS $write$
DECLARE
  low integer := 1;
  high integer;
  locked bigint;
BEGIN
  IF current_setting('transaction_isolation') <> 'read committed' THEN
    RETURN false;
  END IF;
  IF current_setting('synchronous_commit') = 'off' THEN
    SET LOCAL synchronous_commit = on;
  END IF;

  BEGIN
    FOR run IN 1..cardinality(verbs) LOOP
      high := ends[run];
      CASE verbs[run]
      WHEN 'insert' THEN
        INSERT INTO "{schema}".ordino_rows SELECT * FROM unnest(spaces[low:high], keys[low:high], vals[low:high]);
      WHEN 'upsert' THEN
        INSERT INTO "{schema}".ordino_rows SELECT * FROM unnest(spaces[low:high], keys[low:high], vals[low:high])
        ON CONFLICT (space, key) DO UPDATE SET value = excluded.value;
      WHEN 'swap' THEN
        -- The subquery starts from the row's newest version, as a get of ordino_read_1 does.
        UPDATE "{schema}".ordino_rows SET value = vals[low] WHERE value = must_equal[run] AND ctid = (
          SELECT ctid FROM "{schema}".ordino_rows
          WHERE space = spaces[low] AND key BETWEEN keys[low] AND keys[low] ORDER BY key DESC LIMIT 1);
      WHEN 'take' THEN
        DELETE FROM "{schema}".ordino_rows WHERE space = spaces[low] AND key = keys[low] AND value = must_equal[run];
      WHEN 'lock' THEN
        PERFORM FROM unnest(spaces[low:high], keys[low:high]) g(space, key)
        JOIN "{schema}".ordino_rows r USING (space, key) FOR NO KEY UPDATE OF r;
      WHEN 'delete' THEN
        DELETE FROM "{schema}".ordino_rows r USING unnest(spaces[low:high], keys[low:high]) g(space, key)
        WHERE r.space = g.space AND r.key = g.key;
      END CASE;
      GET DIAGNOSTICS locked = ROW_COUNT;
      IF locked <> high - low + 1 THEN RAISE SQLSTATE 'OR001'; END IF;
      low := high + 1;
    END LOOP;
  EXCEPTION WHEN SQLSTATE 'OR001' OR unique_violation THEN
    RETURN false;
  END;
  RETURN true;
END $write$;
