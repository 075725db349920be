//! How long this node's messages queue on their way to one peer.
//!
//! A round trip cannot tell that: it also holds the peer's own queue, and its disk. So each side stamps
//! its heartbeats, and says when the other's arrived by its own clock. The least lag between the two is
//! the path plus the difference between the clocks, and the rest is a queue.

use std::time::Duration;

use rota_wire::protocol::{Echo, Transit};

/// One for each connection.
#[derive(Debug, Default)]
pub(super) struct Gauge {
    /// The peer's latest heartbeat, until the peer has been told of it.
    echo: Option<Echo>,
    unqueued: Option<Unqueued>,
    queue: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
struct Unqueued {
    outbound_us: i128,
    round_trip_us: i128,
}

impl Gauge {
    /// None until a heartbeat has been answered.
    pub fn queue(&self) -> Option<Duration> {
        self.queue
    }

    /// For a heartbeat that leaves now.
    pub fn stamp(&mut self, now: Duration) -> Transit {
        Transit {
            sent_us: now.as_micros() as u64,
            echo: self.echo.take(),
        }
    }

    pub fn hear(&mut self, now: Duration, transit: Transit) {
        let lag_us = |echo: Echo| i128::from(echo.heard_us.wrapping_sub(echo.sent_us) as i64);
        let inbound = Echo {
            sent_us: transit.sent_us,
            heard_us: now.as_micros() as u64,
        };
        self.echo = Some(inbound);
        let Some(outbound_us) = transit.echo.map(lag_us) else {
            return;
        };
        let round_trip_us = outbound_us + lag_us(inbound);
        let least = self.unqueued.get_or_insert(Unqueued {
            outbound_us,
            round_trip_us,
        });
        least.round_trip_us = least.round_trip_us.min(round_trip_us);
        // The clocks drift apart, but cancel in a round trip, and no queue exceeds what that has gained.
        let gained_us = round_trip_us - least.round_trip_us;
        least.outbound_us = (least.outbound_us).clamp(outbound_us - gained_us, outbound_us);
        let queue_us = u64::try_from(outbound_us - least.outbound_us).unwrap_or(u64::MAX);
        self.queue = Some(Duration::from_micros(queue_us));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two nodes 10 ms apart, whose clocks differ by `lead_ms`.
    struct Pair {
        gauges: [Gauge; 2],
        now_ms: u64,
        lead_ms: u64,
    }

    impl Pair {
        fn new() -> Self {
            let mut pair = Self {
                gauges: Default::default(),
                now_ms: 0,
                lead_ms: 1 << 40,
            };
            assert_eq!(pair.measure([0, 0]), [0, 0]);
            pair
        }

        /// What each finds after heartbeats have gone to and fro through these queues.
        fn measure(&mut self, queues_ms: [u64; 2]) -> [u128; 2] {
            for from in [0, 1, 0, 1] {
                let clock = |node, ms| Duration::from_millis(ms + node as u64 * self.lead_ms);
                let transit = self.gauges[from].stamp(clock(from, self.now_ms));
                self.now_ms += 10 + queues_ms[from];
                self.gauges[1 - from].hear(clock(1 - from, self.now_ms), transit);
                self.now_ms += 33;
            }
            (self.gauges.each_ref()).map(|gauge| gauge.queue().unwrap().as_millis())
        }
    }

    #[test]
    fn each_side_finds_its_own_queue_and_not_the_others() {
        let mut pair = Pair::new();
        for queues_ms in [[200, 0], [0, 300], [70, 40], [0, 0]] {
            assert_eq!(pair.measure(queues_ms), queues_ms.map(u128::from));
        }
    }

    #[test]
    fn clocks_that_drift_apart_show_no_queue() {
        let mut pair = Pair::new();
        for _ in 0..1000 {
            pair.lead_ms += 1;
            assert_eq!(pair.measure([0, 0]), [0, 0]);
        }
        assert_eq!(pair.measure([70, 40]), [70, 40]);
    }

    #[test]
    fn a_heartbeat_is_echoed_once() {
        let mut gauge = Gauge::default();
        gauge.hear(Duration::from_micros(7), Transit::default());
        let heard = [(); 2].map(|()| gauge.stamp(Duration::ZERO).echo.map(|echo| echo.heard_us));
        assert_eq!(heard, [Some(7), None]);
    }
}
