//! The client and the wire protocol of the Rota replicated log.

mod ids;
pub mod limits;
pub mod protocol;
mod settings;
mod status;

pub use ids::{NodeId, Offset, ShardId};
pub use settings::{ClusterSettings, Member, Protocol, Reads, SettingsError};
pub use status::{LaneStatus, ShardStatus};
