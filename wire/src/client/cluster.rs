//! Calls about the cluster as a whole.

use super::group::Kind;
use super::inbox::Route;
use super::pending::{Claim, block_on};
use super::{Client, ClusterInfo, Error, ErrorKind, Pending, reply};
use crate::protocol::{Command, ExportAsk, Exported, Motion, StreamId, decode_head};
use crate::{NodeId, ShardId, ShardStatus, StreamInfo};

impl Client {
    /// The cluster's settings and its nodes' addresses. Any one node can answer, without a quorum.
    pub fn cluster(&self) -> Pending<ClusterInfo> {
        let claim = self.errand(Route::Shard(ShardId(0)), Kind::Cluster);
        Pending::new(claim, reply::cluster)
    }

    /// One node's view of one shard, which needs no quorum. If the node is down, this fails as
    /// [`ErrorKind::Unreachable`] without waiting for its deadline.
    pub fn status(&self, node: NodeId, shard: ShardId) -> Pending<ShardStatus> {
        let claim = self.errand(Route::Node(node, shard), Kind::Status);
        Pending::new(claim, reply::status)
    }

    /// Passes a write that changes nothing through a shard's log, as proof that the log moves. It
    /// passes even while full disks make the shard refuse appends and puts.
    pub fn probe(&self, shard: ShardId) -> Pending<()> {
        Pending::new(self.errand(Route::Shard(shard), Kind::Probe), reply::probed)
    }

    /// Every stream's name and description, in order of name. One that is made or removed meanwhile
    /// may be left out.
    ///
    /// This is a series of reads, each with its own deadline, and none is queued until it is polled.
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
        let claim = self.errand(Route::Shard(ShardId(0)), Kind::Members(Box::new(motion)));
        Pending::new(claim, reply::probed)
    }

    /// One step of a backup.
    #[doc(hidden)]
    pub fn export(&self, node: NodeId, shard: ShardId, ask: ExportAsk) -> Pending<Exported> {
        let claim = self.errand(Route::Node(node, shard), Kind::Export(Box::new(ask)));
        Pending::new(claim, reply::exported)
    }

    fn errand(&self, route: Route, kind: Kind) -> Result<Claim, Error> {
        self.handle.0.push_errand(route, kind, self.timeout)
    }
}
