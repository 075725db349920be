//! What a leader has sent to one follower and not yet heard back about.

use std::collections::VecDeque;

use rota_wire::protocol::Round;

/// The messages in flight to one follower.
#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    /// Where each message ends, and its weight.
    sent: VecDeque<(Round, usize)>,
    bytes: usize,
}

impl Window {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(&mut self, end: Round, bytes: usize) {
        self.sent.push_back((end, bytes));
        self.bytes += bytes;
    }

    pub fn acknowledge(&mut self, through: Round) {
        while let Some((_, bytes)) = self.sent.pop_front_if(|(end, _)| *end <= through) {
            self.bytes -= bytes;
        }
    }
}
