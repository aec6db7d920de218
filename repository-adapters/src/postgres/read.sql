-- The function is STABLE, so every query in it uses the snapshot of the call. In the result, part 0 holds the
-- gets, and part n holds the nth scan. The settings stop Postgres from choosing a full table scan while the
-- table is small, and then keeping that plan.
--
-- A get asks for the last row of a range that has only one key. Postgres then starts from the row's newest
-- version. An equality would start from the oldest, and an old snapshot can keep thousands of versions.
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
    SELECT (SELECT value FROM "{schema}".ordino_rows r
            WHERE r.space = g.space AND r.key BETWEEN g.key AND g.key ORDER BY r.key DESC LIMIT 1)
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
