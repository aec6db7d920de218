-- Runs after schema.sql. If the role no longer has the right to create objects in the schema, this function is
-- not created, and the adapter works without it.
DO $setup$ BEGIN
  FOR pass IN 1..2 LOOP
    IF EXISTS (SELECT FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
               WHERE nspname = '{schema}' AND proname = 'ordino_get_1') THEN
      RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(hashtext('ordino {schema}'));
  END LOOP;

  -- Reads a few rows by key, with no scans. Postgres plans a call of this function faster than a call of a
  -- function that returns a table. For STABLE and the settings, see ordino_read_1.
  CREATE OR REPLACE FUNCTION "{schema}".ordino_get_1(budget bigint, spaces smallint[], keys bytea[])
  RETURNS bytea[] LANGUAGE plpgsql STABLE
  SET plan_cache_mode = force_generic_plan SET jit = off
  SET enable_seqscan = off SET enable_bitmapscan = off AS $get$
  DECLARE
    one bytea;
    vals bytea[] := '{}';
  BEGIN
    FOR n IN 1..cardinality(keys) LOOP
      SELECT value INTO one FROM "{schema}".ordino_rows WHERE space = spaces[n] AND key = keys[n];
      vals := array_append(vals, one);
      budget := budget - coalesce(octet_length(one), 0);
      EXIT WHEN budget <= 0;
    END LOOP;
    RETURN vals;
  END $get$;
EXCEPTION WHEN insufficient_privilege THEN
  NULL;
END $setup$;
