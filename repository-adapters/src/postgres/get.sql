-- Reads one row from each of a few ranges: its first, or its last if `reverses` says so. Returns the key and the
-- value for each range in turn, or two nulls if the range is empty. Postgres plans a call of this function faster
-- than a call of a function that returns a table. For STABLE and the settings, see ordino_read_1.
CREATE OR REPLACE FUNCTION "{schema}".ordino_get_2(
  budget bigint, spaces smallint[], starts bytea[], ends bytea[], reverses boolean[]
) RETURNS bytea[] LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET jit = off
SET enable_seqscan = off SET enable_bitmapscan = off SET enable_sort = off AS $get$
DECLARE
  found_key bytea;
  found_value bytea;
  answer bytea[] := '{}';
BEGIN
  FOR n IN 1..cardinality(spaces) LOOP
    IF reverses[n] THEN
      SELECT key, value INTO found_key, found_value FROM "{schema}".ordino_rows
      WHERE space = spaces[n] AND key >= starts[n] AND key < ends[n] ORDER BY key DESC LIMIT 1;
    ELSE
      SELECT key, value INTO found_key, found_value FROM "{schema}".ordino_rows
      WHERE space = spaces[n] AND key >= starts[n] AND key < ends[n] ORDER BY key LIMIT 1;
    END IF;
    answer := answer || ARRAY[found_key, found_value];
    budget := budget - coalesce(octet_length(found_value), 0);
    EXIT WHEN budget <= 0;
  END LOOP;
  RETURN answer;
END $get$;
