//! From what a node said of a command to what its call returns.

use std::ops::Range;

use bytes::Bytes;

use super::error::Effect;
use super::{ClusterInfo, Error, ErrorKind, Page};
use crate::limits::REPLY_BYTES_MAX;
use crate::protocol::{Exported, Failure, Outcome};
use crate::{GroupInfo, Offset, ShardStatus, StreamInfo};

/// The result of one command.
#[derive(Debug)]
pub(super) enum Reply {
    Written(Outcome),
    Value(Option<Bytes>),
    Page(Page),
    Offset(Offset),
    Stream(Option<StreamInfo>),
    Groups(Option<Vec<GroupInfo>>),
    ReadFailed(Failure),
    Probed,
    Exported(Box<Exported>),
    Status(Box<ShardStatus>),
    Cluster(Box<ClusterInfo>),
}

/// Picks a call's result out of its command's, given the place of its record in that command.
/// `None` is a reply of the wrong kind.
pub(super) type Decode<T> = fn(&Reply, u32) -> Option<T>;

impl Reply {
    pub(super) fn decode<T>(&self, decode: Decode<T>, place: u32) -> Result<T, Error> {
        decode(self, place).ok_or_else(|| {
            let misfit = || Error::new(ErrorKind::Protocol, "a node's reply does not fit the call");
            match *self {
                Self::Written(Outcome::Failed(failure)) => {
                    Error::from_failure(failure).with_effect(Effect::NotApplied)
                }
                Self::ReadFailed(failure) => Error::from_failure(failure),
                Self::Written(Outcome::Replied(None)) => {
                    let message = format!(
                        "the state machine has applied the write, but its reply is over \
                         the limit of {REPLY_BYTES_MAX} bytes"
                    );
                    Error::new(ErrorKind::Protocol, message).with_effect(Effect::Unknown)
                }
                Self::Written(_) => misfit().with_effect(Effect::Unknown),
                _ => misfit(),
            }
        })
    }
}

/// Declares the [`Decode`] that takes one kind of reply.
macro_rules! decode {
    ($name:ident -> $type:ty, $pattern:pat => $value:expr) => {
        pub(super) fn $name(reply: &Reply, _: u32) -> Option<$type> {
            match reply {
                $pattern => Some($value),
                _ => None,
            }
        }
    };
}

decode!(stored -> (), Reply::Written(Outcome::Stored) => ());
decode!(deleted -> bool, Reply::Written(Outcome::Deleted(found)) => *found);
decode!(swapped -> bool, Reply::Written(Outcome::Swapped(matched)) => *matched);
decode!(trimmed -> Offset, Reply::Written(Outcome::Trimmed(oldest)) => *oldest);
decode!(made -> bool, Reply::Written(Outcome::Made(new)) => *new);
decode!(counted -> u64, Reply::Written(Outcome::Acknowledged(count)) => *count);
decode!(delivered -> Range<Offset>, &Reply::Written(Outcome::Delivered { first, count }) =>
    first..Offset(first.0.saturating_add(count.into())));
decode!(groups -> Option<Vec<GroupInfo>>, Reply::Groups(groups) => groups.clone());
decode!(value -> Option<Bytes>, Reply::Value(value) => value.clone());
decode!(page -> Page, Reply::Page(page) => page.clone());
decode!(offset -> Offset, Reply::Offset(offset) => *offset);
decode!(stream -> Option<StreamInfo>, Reply::Stream(info) => *info);
decode!(replied -> Bytes, Reply::Written(Outcome::Replied(Some(reply))) => Bytes::copy_from_slice(reply));
decode!(answered -> Bytes, Reply::Value(Some(answer)) => answer.clone());
decode!(exported -> Exported, Reply::Exported(exported) => Exported::clone(exported));
decode!(probed -> (), Reply::Probed => ());
decode!(status -> ShardStatus, Reply::Status(status) => ShardStatus::clone(status));
decode!(cluster -> ClusterInfo, Reply::Cluster(cluster) => ClusterInfo::clone(cluster));

pub(super) fn appended(reply: &Reply, place: u32) -> Option<Offset> {
    match reply {
        Reply::Written(Outcome::Appended(first)) => first.0.checked_add(place.into()).map(Offset),
        _ => None,
    }
}
