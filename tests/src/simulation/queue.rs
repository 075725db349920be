//! The schedule's containers, which every simulated event goes through.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use rota_wire::NodeId;
use rota_wire::limits::NODES_MAX;

/// Events in order of time, and of pushing where times are equal.
pub(super) struct Queue<T> {
    /// Nanoseconds, a count of pushes, and a place in `events`, which are too large to move about.
    order: BinaryHeap<Reverse<(u64, u32, u32)>>,
    events: Vec<Option<T>>,
    free: Vec<u32>,
    pushes: u32,
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self {
            order: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            pushes: 0,
        }
    }

    pub fn push(&mut self, time: Duration, event: T) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() as u32 - 1
        });
        self.events[place as usize] = Some(event);
        self.pushes += 1;
        let nanos = u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        self.order.push(Reverse((nanos, self.pushes, place)));
    }

    /// The first event, if it is due by `until`.
    pub fn pop(&mut self, until: Duration) -> Option<(Duration, T)> {
        let &Reverse((nanos, _, place)) = self.order.peek()?;
        let time = Some(Duration::from_nanos(nanos)).filter(|&time| time <= until)?;
        self.order.pop();
        self.free.push(place);
        Some((time, self.events[place as usize].take()?))
    }
}

/// One value for each node, whose ids start at 1, and one for the id 0.
#[derive(Debug, Default)]
pub(super) struct ByNode<T>([T; NODES_MAX + 1]);

impl<T> Index<NodeId> for ByNode<T> {
    type Output = T;

    fn index(&self, id: NodeId) -> &T {
        &self.0[usize::from(id.0)]
    }
}

impl<T> IndexMut<NodeId> for ByNode<T> {
    fn index_mut(&mut self, id: NodeId) -> &mut T {
        &mut self.0[usize::from(id.0)]
    }
}
