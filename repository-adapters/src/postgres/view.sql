-- The view ordino_data shows people their keys and values as of the checkpoint. Ordino itself never reads it. These
-- functions decode the rows that docs/storage-format.md describes. Positions in a row count from 0.

-- Reads the variable-length number at `start`.
CREATE OR REPLACE FUNCTION "{schema}".ordino_number_1(bytes bytea, start integer, OUT number bigint, OUT after integer)
LANGUAGE plpgsql IMMUTABLE STRICT AS $number$
DECLARE
  byte bigint := 128;
BEGIN
  number := 0;
  after := start;
  WHILE byte >= 128 LOOP
    byte := get_byte(bytes, after);
    number := number | ((byte & 127) << (7 * (after - start)));
    after := after + 1;
  END LOOP;
END $number$;

-- Reads the optional value at `start`. A tombstone gives null.
CREATE OR REPLACE FUNCTION "{schema}".ordino_optional_1(bytes bytea, start integer, OUT value bytea, OUT after integer)
LANGUAGE plpgsql IMMUTABLE STRICT AS $optional$
DECLARE
  size record;
BEGIN
  after := start + 1;
  IF get_byte(bytes, start) = 1 THEN
    size := "{schema}".ordino_number_1(bytes, after);
    value := substr(bytes, size.after + 1, size.number::integer);
    after := size.after + size.number;
  END IF;
END $optional$;

-- Decodes a row of current or history. If `pack` is given, returns the value that the row replaced instead, or null
-- if the pack does not have that value.
CREATE OR REPLACE FUNCTION "{schema}".ordino_decode_1(key bytea, stored bytea, pack bytea, OUT version bigint, OUT value bytea)
LANGUAGE plpgsql IMMUTABLE AS $decode$
DECLARE
  written record := "{schema}".ordino_number_1(stored, 0);
  own record := "{schema}".ordino_optional_1(stored, written.after);
  replaced_by record;
  size record;
  packed record;
  place integer;
BEGIN
  IF pack IS NULL THEN
    version := written.number;
    value := own.value;
    RETURN;
  END IF;
  place := ("{schema}".ordino_number_1(pack, 0)).after;
  -- The last 8 bytes are a checksum.
  WHILE place < length(pack) - 8 LOOP
    replaced_by := "{schema}".ordino_number_1(pack, place);
    size := "{schema}".ordino_number_1(pack, replaced_by.after);
    packed := "{schema}".ordino_optional_1(pack, size.after + size.number::integer);
    IF replaced_by.number = written.number AND substr(pack, size.after + 1, size.number::integer) = key THEN
      -- The row's list of earlier versions starts with its length, and then with the gap to this version.
      place := ("{schema}".ordino_number_1(stored, own.after)).after;
      version := written.number - ("{schema}".ordino_number_1(stored, place)).number;
      value := packed.value;
      RETURN;
    END IF;
    place := packed.after;
  END LOOP;
END $decode$;

CREATE OR REPLACE FUNCTION "{schema}".ordino_text_1(bytes bytea) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT AS $text$
BEGIN
  RETURN convert_from(bytes, 'UTF8');
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
  RETURN NULL;
END $text$;

-- A row that is newer than the checkpoint is from a commit that is folded only in part. The value that the row
-- replaced is then in a row of history, or in a pack, or did not exist.
CREATE OR REPLACE VIEW "{schema}".ordino_data AS
SELECT "{schema}".ordino_text_1(substr(r.key, 2)) AS key, "{schema}".ordino_text_1(decoded.value) AS value,
       decoded.version, substr(r.key, 2) AS key_bytes, decoded.value AS value_bytes
FROM (SELECT ("{schema}".ordino_number_1(value, 0)).number FROM "{schema}".ordino_rows
      WHERE space = 0 AND key = 'index' OFFSET 0) checkpoint,
     "{schema}".ordino_rows r,
     LATERAL (SELECT ("{schema}".ordino_number_1(r.value, 0)).number OFFSET 0) written,
     LATERAL (SELECT CASE WHEN written.number <= checkpoint.number THEN r.value ELSE (
       SELECT value FROM "{schema}".ordino_rows
       WHERE space = 5 AND key = int2send(length(r.key)::smallint) || r.key || int8send(written.number)
     ) END AS bytes OFFSET 0) visible,
     LATERAL (SELECT CASE WHEN visible.bytes IS NULL THEN coalesce((
       SELECT value FROM "{schema}".ordino_rows
       WHERE space = 5 AND key >= decode('ffff', 'hex') || int8send(written.number) || r.key ORDER BY key LIMIT 1
     ), decode('00', 'hex')) END AS bytes OFFSET 0) pack,
     LATERAL (SELECT "{schema}".ordino_decode_1(r.key, coalesce(visible.bytes, r.value), pack.bytes) AS it OFFSET 0) once,
     LATERAL (SELECT (once.it).version, (once.it).value) decoded
WHERE r.space = 4 AND r.key >= 'u' AND r.key < 'v' AND decoded.value IS NOT NULL;
