//! Redis's commands on Rota's streams and keys. Nothing here does I/O.
//!
//! ```text
//! bytes -> Conversation -> Round -> a request for each shard -> the shard's gateway -> Replies
//!                            \---------------------- assemble <--------------------------/
//! ```
//!
//! A connection has one **round** in flight: the commands that had arrived when it began. Its part for one
//! shard is one batch. If that has a write, all of it goes through the log as the client's own words, and
//! every replica runs the same handler on them. Otherwise the node answers it behind a read barrier.
//!
//! `table.rs` has every command: its arity, its keys, and its handler.

mod commands;
mod conversation;
mod dispatch;
mod glob;
mod procedure;
mod profile;
mod replies;
mod round;
mod table;
mod watch;
mod words;

pub(crate) use commands::entries::push_entry;
pub use conversation::{Conversation, Then};
pub use dispatch::answer;
pub(crate) use dispatch::{Audience, apply};
pub use procedure::Procedure;
pub(crate) use procedure::Progress;
pub use profile::{Figures, Profile, Site};
pub(crate) use replies::{Entries, Insert, WEIGHT_MAX};
pub use replies::{Replies, Version};
pub use round::{Request, Round};
pub use table::command_names;
pub(crate) use watch::{Wake, Watch};
