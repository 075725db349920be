//! The client and the wire protocol of the Rota replicated log.
//!
//! A [`Client`] works from any async runtime and from blocking code. It needs one node's address,
//! and learns the rest. It batches and pipelines calls by itself, fails over, and retries so that
//! each write takes effect once and in order.
//!
//! ```no_run
//! use rota_wire::{Client, Error, Offset};
//!
//! async fn orders() -> Result<(), Error> {
//!     let client = Client::connect("127.0.0.1:7401")?;
//!
//!     // A call is queued when it is made, so these two are in flight together, in this order.
//!     let placed = client.append("orders", "placed");
//!     let paid = client.append("orders", "paid");
//!     assert!(placed.await? < paid.await?);
//!
//!     let mut next = Offset(0);
//!     loop {
//!         let page = client.follow("orders", next, 1000).await?;
//!         for (offset, record) in page.iter() {
//!             println!("{offset}: {}", record.escape_ascii());
//!         }
//!         next = page.next_offset();
//!     }
//! }
//! ```
//!
//! Blocking code calls [`Pending::wait`]. A write that fails says whether it may have taken effect:
//!
//! ```no_run
//! # let client = rota_wire::Client::connect("127.0.0.1:7401")?;
//! match client.put("config", "v2").wait() {
//!     Ok(()) => println!("durable on a majority"),
//!     Err(error) if error.outcome_unknown() => println!("read it back to find out: {error}"),
//!     Err(error) => println!("safe to try again: {error}"),
//! }
//! # Ok::<(), rota_wire::Error>(())
//! ```
//!
//! [`limits`] has the sizes that a call must keep to.
//!
//! # What is promised
//!
//! Only what this documentation shows. Hidden items, among them the modules `protocol` and `resp`,
//! are for Rota's own crates and may change in any release. So may the types' `rkyv` traits, and the
//! text of an error: match on its [kind](Error::kind).
//!
//! # Features of other crates
//!
//! Cargo turns on a dependency's features for the whole program, and two of this crate's can be felt:
//!
//! - `rkyv` 0.8 gets `unaligned`, `little_endian` and `pointer_width_32`. The first changes the format
//!   of a program's own archives, and the others conflict with other choices.
//! - `rustls` 0.23 gets `ring`. A program that also has its `aws_lc_rs` must choose a provider for its
//!   own connections, as with `CryptoProvider::install_default`. The client needs no default.

mod client;
mod groups;
mod ids;
pub mod limits;
mod membership;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod resp;
mod retention;
mod settings;
mod status;
mod usage;

#[doc(no_inline)]
pub use bytes::Bytes;
pub use client::{Client, ClientBuilder, ClusterInfo, Consumer, Error, ErrorKind, Page, Pending};
pub use groups::GroupInfo;
pub use ids::{NodeId, Offset, ShardId};
pub use membership::Membership;
pub use retention::{Retention, StreamInfo};
pub use settings::{ClusterSettings, Member, Protocol, Reads, SettingsError};
pub use status::{Comparison, LaneStatus, ShardStatus};
#[doc(hidden)]
pub use usage::{ExecutorUsage, HostUsage, Stage, Usage};
