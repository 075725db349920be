//! An emulated outgoing link, with a capacity and a delay to each peer. It needs no privilege.
//!
//! Bytes wait in their connection's own queue until they would have arrived, so nothing is copied.
//! Connections book the link a slice at a time, which shares it as TCP would. Bookings are made in
//! the link's own time: a node that is scheduled late loses no capacity, as a real card would have
//! gone on sending.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use rota_wire::NodeId;

/// For how long one connection has the link, unless that is less than a packet.
const SLICES_PER_SECOND: u64 = 1000;
const SLICE_BYTES_MIN: u64 = 1500;

/// Arrivals over a long delay are rounded to this, so that they share wake-ups.
const GRID: Duration = Duration::from_millis(1);
const GRID_DELAY_MIN: Duration = Duration::from_millis(10);

/// What a node's outgoing link is made to look like. The default leaves it alone.
#[derive(Clone, Debug, Default)]
pub(crate) struct LinkShape {
    /// Over all its connections, to peers and to clients.
    pub bytes_per_second: Option<u64>,
    /// How long bytes take to reach each peer.
    pub delays: Vec<(NodeId, Duration)>,
}

pub(super) struct Link {
    pub shape: LinkShape,
    started: Instant,
    /// When the last slice booked has left, in nanoseconds from the start.
    free_at_ns: AtomicU64,
}

impl Link {
    pub fn new(shape: LinkShape) -> Arc<Self> {
        Arc::new(Self {
            shape,
            started: Instant::now(),
            free_at_ns: AtomicU64::new(0),
        })
    }

    /// The pacer of a connection to `peer` or to a client, if it needs one. `sent_bytes` have been
    /// queued on it already, and are let through.
    pub fn pacer(self: &Arc<Self>, peer: Option<NodeId>, sent_bytes: u64) -> Option<Pacer> {
        let delay = self.shape.delays.iter().find(|(to, _)| Some(*to) == peer);
        let delay = delay.map_or(Duration::ZERO, |(_, delay)| *delay);
        (self.shape.bytes_per_second.is_some() || !delay.is_zero()).then(|| Pacer {
            link: Arc::clone(self),
            delay,
            offers: VecDeque::new(),
            booked_bytes: sent_bytes,
            booked_until: self.started,
            arrivals: VecDeque::new(),
        })
    }

    /// Books the link for `bytes`, from `earliest` on, and says when they have left.
    fn book(&self, earliest: Instant, bytes: u64) -> Instant {
        let Some(rate) = self.shape.bytes_per_second else {
            return earliest;
        };
        let earliest_ns = (earliest - self.started).as_nanos() as u64;
        let length_ns = (u128::from(bytes) * 1_000_000_000).div_ceil(rate.into()) as u64;
        let end = |free_at_ns: u64| free_at_ns.max(earliest_ns) + length_ns;
        let before = (self.free_at_ns).update(Ordering::Relaxed, Ordering::Relaxed, end);
        self.started + Duration::from_nanos(end(before))
    }

    fn arrival(&self, left: Instant, delay: Duration) -> Instant {
        if delay < GRID_DELAY_MIN {
            return left + delay;
        }
        let steps = (left + delay - self.started).div_duration_f64(GRID).round();
        self.started + GRID.mul_f64(steps)
    }
}

/// Says when one connection's bytes may be written. Its counts run from the connection's start.
pub(super) struct Pacer {
    link: Arc<Link>,
    delay: Duration,
    /// When the bytes up to each count were queued, for those that are not booked.
    offers: VecDeque<(Instant, u64)>,
    booked_bytes: u64,
    booked_until: Instant,
    /// When the bytes up to each count reach the other end.
    arrivals: VecDeque<(Instant, u64)>,
}

impl Pacer {
    /// Notes that the bytes up to `queued_bytes` are queued, and says whether any are new.
    pub fn offer(&mut self, now: Instant, queued_bytes: u64) -> bool {
        let known = self.offers.back().map_or(self.booked_bytes, |last| last.1);
        if queued_bytes > known {
            self.offers.push_back((now, queued_bytes));
        }
        queued_bytes > known
    }

    /// Books one slice if the last has left by `now`, and says whether it did.
    pub fn book(&mut self, now: Instant) -> bool {
        let Some(&(offered, _)) = self.offers.front().filter(|_| self.booked_until <= now) else {
            return false;
        };
        let start = offered.max(self.booked_until);
        let slice_bytes = |rate: u64| (rate / SLICES_PER_SECOND).max(SLICE_BYTES_MIN);
        let room_bytes = (self.link.shape.bytes_per_second).map_or(u64::MAX, slice_bytes);
        let waiting = self.offers.iter().take_while(|(at, _)| *at <= start);
        let limit = self.booked_bytes.saturating_add(room_bytes);
        let mut end = self.booked_bytes;
        for (_, bytes) in waiting {
            end = limit.min(*bytes);
            if end == limit {
                break;
            }
        }
        while (self.offers.pop_front_if(|(_, bytes)| *bytes <= end)).is_some() {}
        self.booked_until = self.link.book(start, end - self.booked_bytes);
        self.booked_bytes = end;
        let arrival = self.link.arrival(self.booked_until, self.delay);
        self.arrivals.push_back((arrival, end));
        true
    }

    /// The count up to which bytes have arrived, if that has grown.
    pub fn arrived(&mut self, now: Instant) -> Option<u64> {
        let arrived = std::iter::from_fn(|| self.arrivals.pop_front_if(|(at, _)| *at <= now));
        arrived.last().map(|(_, bytes)| bytes)
    }

    pub fn next_wake(&self) -> Option<Instant> {
        let arrival = self.arrivals.front().map(|(at, _)| *at);
        let booking = (!self.offers.is_empty()).then_some(self.booked_until);
        arrival.into_iter().chain(booking).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A link of a million bytes a second, with node 2 at 50 ms.
    fn link() -> (Arc<Link>, impl Fn(u64) -> Instant) {
        let link = Link::new(LinkShape {
            bytes_per_second: Some(1_000_000),
            delays: vec![(NodeId(2), Duration::from_millis(50))],
        });
        let started = link.started;
        (link, move |ms| started + Duration::from_millis(ms))
    }

    fn arrived<const N: usize>(pacers: &mut [Pacer; N], now: Instant) -> [Option<u64>; N] {
        while (pacers.iter_mut()).fold(false, |any, pacer| pacer.book(now) | any) {}
        pacers.each_mut().map(|pacer| pacer.arrived(now))
    }

    #[test]
    fn bytes_arrive_after_their_time_on_the_link_and_the_delay() {
        let (link, at) = link();
        let mut pacers = [link.pacer(Some(NodeId(2)), 0).unwrap()];
        // The idle second before it has earned the link no credit.
        assert!(pacers[0].offer(at(1000), 3000) && !pacers[0].offer(at(1000), 3000));
        assert_eq!(arrived(&mut pacers, at(1051)), [None]);
        assert_eq!(pacers[0].next_wake(), Some(at(1052)));
        assert_eq!(arrived(&mut pacers, at(1053)), [Some(3000)]);
        assert_eq!(pacers[0].next_wake(), None);
        assert!(Link::new(LinkShape::default()).pacer(None, 0).is_none());
    }

    #[test]
    fn connections_share_the_link_evenly_however_late_they_are_looked_at() {
        let (link, at) = link();
        let mut pacers = [(); 3].map(|()| link.pacer(None, 0).unwrap());
        pacers[0].offer(at(0), 1 << 30);
        pacers[1].offer(at(0), 1 << 30);
        let half = Some(150_000);
        assert_eq!(arrived(&mut pacers, at(300)), [half, half, None]);
        pacers[2].offer(at(300), 100);
        assert_eq!(arrived(&mut pacers, at(300))[2], None);
        assert_eq!(arrived(&mut pacers, at(304))[2], Some(100));
    }
}
