//! The memory for a shard's large client frames, from their first byte until the shard takes them.
//!
//! Room for a whole frame is taken before any of it is allocated, so frames that have begun can
//! always end. It is given out in the order of asking.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use rota_wire::limits::FRAME_BYTES_MAX;

use super::reactor::Wakeup;

const INTAKE_BYTES_MAX: usize = 32 << 20;
const _: () = assert!(FRAME_BYTES_MAX <= INTAKE_BYTES_MAX, "any one frame fits");

/// A frame up to this size needs no room, so status requests and most queries pass a queue of large
/// writes. A connection has one frame at a time, so the limit on connections bounds these.
pub(super) const SMALL_FRAME_BYTES_MAX: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Intake(RefCell<State>);

#[derive(Default)]
struct State {
    granted_bytes: usize,
    last_ticket: u64,
    /// By ticket: how much each wants, and whom to tell.
    waiting: BTreeMap<u64, (usize, Rc<Wakeup>)>,
}

/// Room for one frame, or a place in the queue for it. Dropping it gives up either.
pub(super) struct Room {
    intake: Rc<Intake>,
    ticket: u64,
    bytes: usize,
}

impl Intake {
    /// Asks for room for a frame, if it needs any. `task` is woken if it is granted later.
    pub fn ask(self: &Rc<Self>, bytes: usize, task: &Rc<Wakeup>) -> Option<Room> {
        if bytes <= SMALL_FRAME_BYTES_MAX {
            return None;
        }
        let mut state = self.0.borrow_mut();
        state.last_ticket += 1;
        let ticket = state.last_ticket;
        if state.waiting.is_empty() && state.granted_bytes + bytes <= INTAKE_BYTES_MAX {
            state.granted_bytes += bytes;
        } else {
            state.waiting.insert(ticket, (bytes, Rc::clone(task)));
        }
        Some(Room {
            intake: Rc::clone(self),
            ticket,
            bytes,
        })
    }
}

impl Room {
    pub fn is_granted(&self) -> bool {
        !self.intake.0.borrow().waiting.contains_key(&self.ticket)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let state = &mut *self.intake.0.borrow_mut();
        if state.waiting.remove(&self.ticket).is_none() {
            state.granted_bytes -= self.bytes;
        }
        while let Some(first) = state.waiting.first_entry()
            && state.granted_bytes + first.get().0 <= INTAKE_BYTES_MAX
        {
            let (bytes, task) = first.remove();
            state.granted_bytes += bytes;
            task.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_given_in_the_order_of_asking() {
        let intake = Rc::new(Intake::default());
        let ask = |mebibytes: usize| intake.ask(mebibytes << 20, &Rc::default()).unwrap();
        let [first, second, third] = [10, 10, 10].map(ask);
        assert!(third.is_granted());
        let [large, fitting, other_large, last] = [10, 1, 10, 1].map(ask);
        assert!(!large.is_granted() && !fitting.is_granted());
        assert!(intake.ask(SMALL_FRAME_BYTES_MAX, &Rc::default()).is_none());

        drop(first);
        assert!(large.is_granted() && fitting.is_granted());
        assert!(!other_large.is_granted() && !last.is_granted());
        drop(other_large);
        assert!(last.is_granted());
        drop((second, third, large, fitting, last));
        assert_eq!(intake.0.borrow().granted_bytes, 0);
    }
}
