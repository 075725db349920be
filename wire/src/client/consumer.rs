//! Consumer groups: several readers share a stream's records, and acknowledge what they have done.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::pending::block_on;
use super::{Client, Error, ErrorKind, Page, Pending, check, reply};
use crate::limits::DELIVERY_RECORDS_MAX;
use crate::protocol::{Command, GroupAction};
use crate::{GroupInfo, Offset};

impl Client {
    /// Makes a consumer group, and the stream if need be, and says whether the group is new. It starts
    /// at the offset `from`, or with `None` at the stream's end. A group that exists is left as it is.
    pub fn create_group(
        &self,
        stream: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        from: Option<Offset>,
    ) -> Pending<bool> {
        let action = GroupAction::Create { from };
        self.to_group([stream.as_ref(), group.as_ref()], None, action, reply::made)
    }

    /// Removes a consumer group with all that it has pending, and says whether there was one.
    pub fn delete_group(&self, stream: impl AsRef<[u8]>, group: impl AsRef<[u8]>) -> Pending<bool> {
        let names = [stream.as_ref(), group.as_ref()];
        self.to_group(names, None, GroupAction::Delete, reply::deleted)
    }

    /// A stream's consumer groups in order of name, if there is such a stream.
    pub fn groups(&self, stream: impl AsRef<[u8]>) -> Pending<Option<Vec<GroupInfo>>> {
        let stream = stream.as_ref();
        Pending::new(self.query(Command::Groups { stream }), reply::groups)
    }

    /// Says that the records at `offsets` are dealt with, and returns how many of them were pending.
    /// One call takes only the first [`DELIVERY_RECORDS_MAX`] pending ones: repeat it for the rest.
    pub fn acknowledge(
        &self,
        stream: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        offsets: Range<Offset>,
    ) -> Pending<u64> {
        let (from, to) = (offsets.start, offsets.end);
        let action = GroupAction::Acknowledge { from, to };
        self.to_group(
            [stream.as_ref(), group.as_ref()],
            None,
            action,
            reply::counted,
        )
    }

    /// A reader that takes a group's records under the name `consumer`. This sends nothing.
    pub fn consumer(
        &self,
        stream: impl AsRef<[u8]>,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
    ) -> Consumer {
        Consumer {
            client: self.clone(),
            stream: stream.as_ref().to_vec(),
            group: group.as_ref().to_vec(),
            name: consumer.as_ref().to_vec(),
            reclaim_after: None,
            delivered: Offset(0)..Offset(0),
        }
    }

    fn to_group<T>(
        &self,
        [stream, group]: [&[u8]; 2],
        consumer: Option<&[u8]>,
        action: GroupAction,
        decode: reply::Decode<T>,
    ) -> Pending<T> {
        let names = [group].into_iter().chain(consumer);
        let bytes = names.map(|name| check::name(name).and(check::item("name", name)));
        let command = Command::Group {
            stream,
            group,
            consumer: consumer.unwrap_or_default(),
            action,
        };
        Pending::new(self.write(bytes.sum(), command), decode)
    }
}

/// One member of a consumer group. Each record goes to one member, and stays pending until it is
/// acknowledged.
#[derive(Debug)]
pub struct Consumer {
    client: Client,
    stream: Vec<u8>,
    group: Vec<u8>,
    name: Vec<u8>,
    reclaim_after: Option<Duration>,
    /// What is this consumer's and has not been returned.
    delivered: Range<Offset>,
}

impl Consumer {
    /// Takes over, before any new record, those that have been pending this long with any consumer.
    /// Without it, the records of one that has died stay pending.
    #[must_use]
    pub fn reclaim_after(mut self, idle: Duration) -> Self {
        self.reclaim_after = Some(idle);
        self
    }

    /// Up to `limit` consecutive records, or `None` if there has been none for `wait`. The limit is
    /// brought within 1 to [`DELIVERY_RECORDS_MAX`].
    ///
    /// If this is dropped midway, or fails with its [outcome unknown](Error::outcome_unknown), records
    /// may be left pending that it never returns. [`Self::reclaim_after`] is what recovers them.
    pub async fn receive(&mut self, limit: u32, wait: Duration) -> Result<Option<Page>, Error> {
        let (start, limit) = (Instant::now(), limit.clamp(1, DELIVERY_RECORDS_MAX));
        loop {
            if let Some(page) = self.read_delivered(limit).await? {
                return Ok(Some(page));
            }
            let idle_ms =
                (self.reclaim_after).map(|idle| idle.as_millis().min(u64::MAX.into()) as u64);
            self.delivered = self
                .client
                .to_group(
                    [&self.stream, &self.group],
                    Some(&self.name),
                    GroupAction::Deliver { limit, idle_ms },
                    reply::delivered,
                )
                .await?;
            if !self.delivered.is_empty() {
                continue;
            }
            let left = wait.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(None);
            }
            // Pending records become idle with no append to announce it.
            let pause = self
                .reclaim_after
                .map_or(left, |_| left.min(Duration::from_secs(1)));
            let client = self.client.with_timeout(pause);
            // Whatever is wrong beyond this wait, the next delivery reports.
            let _ = client.follow(&self.stream, self.delivered.end, 1).await;
        }
    }

    /// [`Self::receive`], for code that is not async.
    pub fn receive_blocking(&mut self, limit: u32, wait: Duration) -> Result<Option<Page>, Error> {
        block_on(self.receive(limit, wait))
    }

    /// Says that a page's records are dealt with, and returns how many of them were pending.
    pub fn acknowledge(&self, page: &Page) -> Pending<u64> {
        (self.client).acknowledge(
            &self.stream,
            &self.group,
            page.first_offset()..page.next_offset(),
        )
    }

    /// Passes over whatever has been trimmed or deleted since it was delivered.
    async fn read_delivered(&mut self, limit: u32) -> Result<Option<Page>, Error> {
        while !self.delivered.is_empty() {
            let Range { start, end } = self.delivered;
            let count = (end.0 - start.0).min(limit.into()) as u32;
            match self.client.read(&self.stream, start, count).await {
                Ok(mut page) if !page.is_empty() && page.first_offset() < end => {
                    page.end_before(end);
                    self.delivered.start = page.next_offset();
                    return Ok(Some(page));
                }
                Ok(_) => self.delivered.start = end,
                Err(error) => match error.kind() {
                    ErrorKind::Trimmed { oldest } => self.delivered.start = oldest,
                    _ => return Err(error),
                },
            }
        }
        Ok(None)
    }
}
