//! Whether a MongoDB deployment is set up to keep what it is given.

use mongodb::bson::doc;

use super::MongoDb;
use super::abandoned::MISSING_RIGHT;
use super::documents::Collection;
use super::failure::{Failure, UNAUTHORIZED};
use crate::{ErrorKind, Finding};

impl MongoDb {
    pub(super) async fn findings(&self) -> Result<Vec<Finding>, Failure> {
        let rights = match self.open_transactions().await {
            Ok(_) => Finding::good(Finding::RIGHTS, "Ordino can find abandoned transactions"),
            Err(failure) if failure.code == Some(UNAUTHORIZED) => {
                Finding::warning(Finding::RIGHTS, MISSING_RIGHT)
            }
            Err(failure) => return Err(failure),
        };
        let durability = "every write waits until a majority has it in its journal";
        let mut findings =
            vec![Finding::good(Finding::DURABILITY, durability), rights, self.standby().await?];
        if self.is_sharded {
            match self.refuse_sharded_control().await {
                Err(failure) if failure.error.kind() == ErrorKind::Misconfigured => {
                    findings.push(Finding::warning("log", failure.error));
                }
                checked => checked?,
            }
            findings.push(match self.is_collection_sharded(Collection::Data).await? {
                true => Finding::good("sharding", "keys and history are spread over the shards"),
                false => Finding::warning("sharding", self.how_to_shard()),
            });
        }
        Ok(findings)
    }

    async fn standby(&self) -> Result<Finding, Failure> {
        let topic = Finding::STANDBY;
        Ok(match self.fewest_members().await? {
            None => Finding::note(topic, "check for yourself that each shard has three members"),
            Some(members @ ..3) => Finding::note(
                topic,
                format_args!(
                    "a replica set has {members} member(s); it needs three to survive the loss of one"
                ),
            ),
            Some(_) => Finding::good(topic, "each replica set survives the loss of a member"),
        })
    }

    /// The number of members that can become the primary, in the smallest replica set. `None` if the user may not ask.
    async fn fewest_members(&self) -> Result<Option<usize>, Failure> {
        if !self.is_sharded {
            let hello = self.database.run_command(doc! { "hello": 1 }).await?;
            return Ok(hello.get_array("hosts").ok().map(Vec::len));
        }
        let Ok(answer) = self.admin().run_command(doc! { "listShards": 1 }).await else {
            return Ok(None);
        };
        let shards = answer.get_array("shards").into_iter().flatten();
        let hosts = shards.filter_map(|shard| shard.as_document()?.get_str("host").ok());
        Ok(hosts.map(|hosts| hosts.split(',').count()).min())
    }
}
