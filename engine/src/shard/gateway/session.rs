//! The session in which a node writes for its Redis clients.
//!
//! The node resends its batches like any client's, so each takes effect once and in order through
//! elections and revocations. It also applies the log itself, and makes the replies as it does: they are
//! in no session's memory, and no other replica spends time on them.

use std::collections::VecDeque;

use rota_wire::limits::{BATCH_COMMANDS_MAX, SESSION_WINDOW};
use rota_wire::protocol::{Batch, BatchBuilder, Origin, SessionId, Verdict, WriteId};

use super::Caller;
use crate::consensus::Tuning;
use crate::redis::{Replies, Request, WEIGHT_MAX};

const LOST: &str =
    "ERR the command was applied, but this node caught up by a snapshot and has lost its reply";
const UNKNOWN: &str =
    "ERR this node was cut off for too long; the command may or may not have been applied";

/// What the log has made of one of the session's batches.
#[derive(Clone, Copy, Debug)]
pub(in crate::shard) enum Decision {
    Opened(SessionId),
    Applied(u64),
    Expired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::shard) enum State {
    Closed,
    Opening { nonce: u64 },
    Open(SessionId),
}

impl State {
    pub fn decision(self, id: WriteId, verdict: &Verdict) -> Option<Decision> {
        match (self, id, verdict) {
            (Self::Opening { nonce }, WriteId::Nonce(its), &Verdict::Opened(session))
                if nonce == its =>
            {
                Some(Decision::Opened(session))
            }
            (Self::Open(session), WriteId::Session(its, sequence), verdict) if session == its => {
                match verdict {
                    Verdict::Applied(_) => Some(Decision::Applied(sequence)),
                    Verdict::SessionExpired => Some(Decision::Expired),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

#[derive(Debug)]
struct Flight {
    sequence: u64,
    bytes: usize,
    /// Kept in case the session expires.
    jobs: Vec<(Caller, Request)>,
    replies: Vec<Replies>,
    /// Whether a snapshot has been installed since it left, so that it may have applied unseen.
    doubtful: bool,
}

#[derive(Debug)]
pub(in crate::shard) struct Session {
    state: State,
    last_nonce: u64,
    next_sequence: u64,
    queued: VecDeque<(Caller, Request)>,
    flights: VecDeque<Flight>,
    finished: VecDeque<(Caller, Result<Replies, &'static str>)>,
}

impl Session {
    pub fn new(last_nonce: u64) -> Self {
        Self {
            state: State::Closed,
            last_nonce,
            next_sequence: 0,
            queued: VecDeque::new(),
            flights: VecDeque::new(),
            finished: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub(super) fn queue(&mut self, caller: Caller, request: Request) {
        self.queued.push_back((caller, request));
    }

    pub(super) fn take_queued(&mut self) -> impl Iterator<Item = Caller> {
        self.queued.drain(..).map(|(caller, _)| caller)
    }

    pub(super) fn forget_abandoned(&mut self) {
        self.queued.retain(|(caller, _)| caller.is_waiting());
    }

    pub(super) fn next_finished(&mut self) -> Option<(Caller, Result<Replies, &'static str>)> {
        self.finished.pop_front()
    }

    /// The next batch for the log. All that is queued shares it, up to a chunk, and no request is split.
    pub fn next_batch(&mut self, tuning: &Tuning) -> Option<Batch> {
        self.queued.front()?;
        let session = match self.state {
            State::Open(session) => session,
            State::Opening { .. } => return None,
            State::Closed => {
                self.last_nonce = self.last_nonce.wrapping_add(1);
                let nonce = self.last_nonce;
                self.state = State::Opening { nonce };
                return Some(BatchBuilder::default().finish(Origin::Open { nonce }));
            }
        };
        let sequence = self.next_sequence;
        let answered = self
            .flights
            .front()
            .map_or(sequence, |flight| flight.sequence);
        // The other half of the intake is for native clients.
        let in_flight_bytes: usize = self.flights.iter().map(|flight| flight.bytes).sum();
        if sequence - answered >= SESSION_WINDOW || in_flight_bytes > tuning.intake_bytes / 2 {
            return None;
        }
        let (mut commands, mut bytes, mut jobs) = (0, 0, Vec::new());
        while let Some(job) = self.queued.pop_front_if(|(_, request)| {
            let (more, longer) = (
                commands + request.commands.commands(),
                bytes + request.commands.encoded_len(),
            );
            let fits =
                commands == 0 || (more <= BATCH_COMMANDS_MAX && longer <= tuning.chunk_bytes);
            if fits {
                (commands, bytes) = (more, longer);
            }
            fits
        }) {
            jobs.push(job);
        }
        let mut builder = BatchBuilder::with_capacity(bytes);
        jobs.iter()
            .for_each(|(_, request)| builder.append(&request.commands));
        let replies = jobs
            .iter()
            .map(|(_, request)| Replies::new(request.version, request.commands.commands()));
        self.flights.push_back(Flight {
            sequence,
            bytes,
            replies: replies.collect(),
            jobs,
            doubtful: false,
        });
        self.next_sequence += 1;
        Some(builder.finish(Origin::Session {
            session,
            sequence,
            answered,
        }))
    }

    /// Where the replies to a batch go, if it is this session's.
    pub fn replies_to(&mut self, origin: Origin) -> &mut [Replies] {
        let (
            State::Open(own),
            Origin::Session {
                session, sequence, ..
            },
        ) = (self.state, origin)
        else {
            return &mut [];
        };
        let is_its = |flight: &&mut Flight| own == session && flight.sequence == sequence;
        let Some(flight) = self.flights.iter_mut().find(is_its) else {
            return &mut [];
        };
        let held = self
            .finished
            .iter()
            .flat_map(|(_, replies)| replies)
            .map(Replies::weight);
        if held.sum::<usize>() > WEIGHT_MAX {
            flight
                .replies
                .iter_mut()
                .for_each(|replies| replies.crowded = true);
        }
        &mut flight.replies
    }

    pub fn decided(&mut self, decision: Decision) {
        match decision {
            Decision::Opened(session) if matches!(self.state, State::Opening { .. }) => {
                (self.state, self.next_sequence) = (State::Open(session), 0);
            }
            Decision::Opened(_) => {}
            Decision::Applied(sequence) => {
                let place = self
                    .flights
                    .iter()
                    .position(|flight| flight.sequence == sequence);
                let Some(Flight { jobs, replies, .. }) =
                    place.and_then(|place| self.flights.remove(place))
                else {
                    return;
                };
                for ((caller, _), replies) in jobs.into_iter().zip(replies) {
                    self.finished.push_back((
                        caller,
                        Some(replies).filter(Replies::is_complete).ok_or(LOST),
                    ));
                }
            }
            // Nothing of it can apply any more, so what has not can go in the next session, in order.
            Decision::Expired => {
                self.state = State::Closed;
                for flight in self.flights.drain(..).rev() {
                    for (caller, request) in flight.jobs.into_iter().rev() {
                        match flight.doubtful {
                            true => self.finished.push_back((caller, Err(UNKNOWN))),
                            false => self.queued.push_front((caller, request)),
                        }
                    }
                }
            }
        }
    }

    pub fn snapshot_installed(&mut self) {
        self.flights
            .iter_mut()
            .for_each(|flight| flight.doubtful = true);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Weak;

    use rota_wire::ShardId;
    use rota_wire::protocol::Command;

    use super::*;
    use crate::redis::Version;

    fn queue(session: &mut Session, number: u64) {
        let mut commands = BatchBuilder::default();
        let (key, words) = (&number.to_le_bytes(), [b"incr"]);
        commands.push_with(Command::Redis {
            key,
            grows: true,
            words,
        });
        let caller = Caller {
            home: ShardId(0),
            connection: 1,
            number,
            waiting: Weak::new(),
        };
        session.queue(
            caller,
            Request {
                shard: ShardId(0),
                commands,
                writes: true,
                version: Version::Resp2,
            },
        );
    }

    fn next(session: &mut Session) -> Option<Vec<u8>> {
        let batch = session.next_batch(&Tuning::default())?;
        Some(batch.commands().map(|command| command.name()[0]).collect())
    }

    #[test]
    fn an_expired_session_sends_again_in_order_only_what_cannot_have_applied() {
        let mut session = Session::new(0);
        queue(&mut session, 1);
        assert_eq!(
            [next(&mut session), next(&mut session)],
            [Some(vec![]), None]
        );
        session.decided(Decision::Opened(SessionId(7)));
        assert_eq!(next(&mut session), Some(vec![1]));
        session.snapshot_installed();
        for number in [2, 3] {
            queue(&mut session, number);
            next(&mut session);
        }
        queue(&mut session, 4);

        session.decided(Decision::Expired);
        let (caller, result) = session.next_finished().unwrap();
        assert_eq!((caller.number, result.unwrap_err()), (1, UNKNOWN));
        assert_eq!(next(&mut session), Some(vec![]));
        session.decided(Decision::Opened(SessionId(8)));
        assert_eq!(next(&mut session), Some(vec![2, 3, 4]));

        // A verdict with no replies is that of a repeat, whose first copy a snapshot stood for.
        session.decided(Decision::Applied(0));
        assert_eq!(session.next_finished().unwrap().1.unwrap_err(), LOST);
    }
}
