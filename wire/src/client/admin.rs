//! Calls about the cluster as a whole.

use super::group::Kind;
use super::inbox::Route;
use super::pending::block_on;
use super::{Client, Error, ErrorKind, Pending, reply};
use crate::protocol::{Command, ExportAsk, Exported, Motion, StreamId, decode_head};
use crate::{NodeId, ShardId, StreamInfo};

impl Client {
    /// Every stream's name and description, in order of name. One that is made or removed meanwhile may be
    /// left out.
    pub async fn streams(&self) -> Result<Vec<(Vec<u8>, StreamInfo)>, Error> {
        let (settings, mut streams) = (self.cluster().await?.settings, Vec::new());
        for shard in (0..settings.shards).map(ShardId) {
            let (key, mut from) = (settings.name_on(shard), StreamId(0));
            loop {
                let command = Command::Streams {
                    key: key.as_bytes(),
                    from,
                };
                let page = Pending::new(self.query(command), reply::answered).await?;
                let page: Vec<(StreamId, Vec<u8>, StreamInfo)> = decode_head(&page)
                    .map_err(|error| Error::new(ErrorKind::Protocol, error.to_string()))?;
                let Some(next) = page
                    .last()
                    .and_then(|(id, ..)| id.0.checked_add(1))
                    .filter(|next| *next > from.0)
                else {
                    break;
                };
                from = StreamId(next);
                streams.extend(page.into_iter().map(|(_, name, info)| (name, info)));
            }
        }
        streams.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(streams)
    }

    /// [`Self::streams`], for code that is not async.
    pub fn streams_blocking(&self) -> Result<Vec<(Vec<u8>, StreamInfo)>, Error> {
        block_on(self.streams())
    }

    /// Passes a motion through the first shard's log. Only the membership afterwards says if it took effect.
    #[doc(hidden)]
    pub fn move_members(&self, motion: Motion) -> Pending<()> {
        Pending::new(
            self.errand(Route::Shard(ShardId(0)), Kind::Members(Box::new(motion))),
            reply::probed,
        )
    }

    /// One step of a backup.
    #[doc(hidden)]
    pub fn export(&self, node: NodeId, shard: ShardId, ask: ExportAsk) -> Pending<Exported> {
        Pending::new(
            self.errand(Route::Node(node, shard), Kind::Export(Box::new(ask))),
            reply::exported,
        )
    }
}
