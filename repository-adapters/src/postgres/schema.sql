-- Runs on each new connection, with the schema's name and the other files filled in. It does nothing if the
-- newest functions exist, so a role needs the right to create objects only the first time. Older releases may
-- share the schema. So if you change what a function does, give its name a new number.
DO $setup$ BEGIN
  FOR pass IN 1..2 LOOP
    IF (SELECT count(*) = 2 FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
        WHERE nspname = '{schema}' AND proname IN ('ordino_shortcut_2', 'ordino_text_1')) THEN
      RETURN;
    END IF;
    -- Concurrent CREATE ... IF NOT EXISTS can fail, so processes that start together take turns.
    PERFORM pg_advisory_xact_lock(hashtext('ordino {schema}'));
  END LOOP;

  IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{schema}') THEN
    CREATE SCHEMA "{schema}";
  END IF;
  -- Altering a table that is in use would wait for every reader.
  IF NOT EXISTS (SELECT FROM pg_tables WHERE schemaname = '{schema}' AND tablename = 'ordino_rows') THEN
    -- A null value is a placeholder, which never outlives the write that made it. The fillfactor leaves free
    -- space on each page, so that an update need not touch the index.
    CREATE TABLE "{schema}".ordino_rows (
      space smallint, key bytea, value bytea, PRIMARY KEY (space, key)
    ) WITH (fillfactor = 85, autovacuum_vacuum_scale_factor = 0.02, toast.autovacuum_vacuum_scale_factor = 0.02);
    ALTER TABLE "{schema}".ordino_rows ALTER value SET STORAGE EXTERNAL;
  END IF;

  BEGIN
    {general_functions}
  EXCEPTION WHEN insufficient_privilege THEN
    -- Another role may own the functions that an older release created. They give the same results.
    IF NOT EXISTS (SELECT FROM pg_proc JOIN pg_namespace n ON n.oid = pronamespace
                   WHERE nspname = '{schema}' AND proname = 'ordino_write_1') THEN
      RAISE;
    END IF;
  END;
  BEGIN
    {quick_functions}
  EXCEPTION WHEN insufficient_privilege THEN
    -- The general functions are enough.
    NULL;
  END;
  BEGIN
    {view}
  EXCEPTION WHEN insufficient_privilege OR wrong_object_type OR invalid_table_definition THEN
    -- Ordino works without the view. The last two errors mean that its name is taken.
    NULL;
  END;
END $setup$;
