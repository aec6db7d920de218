//! Whether a Postgres server is set up to keep what it is given.

use super::column;
use super::pool::Pool;
use crate::{Error, Finding};

/// Any role may see how many standbys there are, though not their details.
const QUESTION: &str = "SELECT current_setting('fsync')::bool, current_setting('full_page_writes')::bool, \
    current_setting('autovacuum')::bool, current_setting('synchronous_standby_names') <> '' \
    AND current_setting('synchronous_commit') NOT IN ('off', 'local'), EXISTS (SELECT FROM pg_stat_replication)";

pub(super) async fn check(pool: &Pool, has_quick_functions: bool) -> Result<Vec<Finding>, Error> {
    let rows = pool.read(QUESTION, &[], 0).await.map_err(Error::with_no_effect)?;
    let row = rows.first().ok_or_else(|| Error::misconfigured("Postgres: no answer"))?;
    let fact = |index| column::<bool>(row, index);
    let durability = match (fact(0)?, fact(1)?) {
        (true, true) => Finding::good(Finding::DURABILITY, "Postgres syncs every commit"),
        (true, false) => Finding::note(
            Finding::DURABILITY,
            "set `full_page_writes = on`, unless the file system never tears a page",
        ),
        (false, _) => Finding::warning(
            Finding::DURABILITY,
            "commits are not synced to disk, so a crash can lose or damage data; set `fsync = on`",
        ),
    };
    let vacuum = match fact(2)? {
        true => Finding::good("vacuum", "autovacuum is on"),
        false => Finding::warning("vacuum", "dead rows will pile up; set `autovacuum = on`"),
    };
    let rights = match has_quick_functions {
        true => Finding::good(Finding::RIGHTS, "the table and all its functions exist"),
        false => Finding::warning(
            Finding::RIGHTS,
            "Ordino is slower without two of its functions; grant CREATE on the schema for one start",
        ),
    };
    let standby = match (fact(3)?, fact(4)?) {
        (true, true) => Finding::good(Finding::STANDBY, "commits wait for a synchronous standby"),
        (true, false) => Finding::warning(
            Finding::STANDBY,
            "commits wait for a standby, and none is connected; start one, or clear `synchronous_standby_names`",
        ),
        (false, true) => Finding::note(
            Finding::STANDBY,
            "a failover can lose commits; set `synchronous_standby_names`, with `synchronous_commit = on`",
        ),
        (false, false) => Finding::note(
            Finding::STANDBY,
            "there is none; add a synchronous standby to survive the loss of the primary's machine",
        ),
    };
    Ok(vec![durability, vacuum, rights, standby])
}
