//! A connection in the Redis protocol. It stays on the core that it was given, whichever shards its
//! keys are on.
//!
//! Its task takes turns: it makes a round of what has arrived, sends each shard its share, and writes the
//! replies. Replies are therefore in order, and a connection that is not answered sends nothing more.

mod exchange;
mod line;
mod output;
mod roster;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rota_wire::ShardId;

use self::exchange::Exchange;
pub(super) use self::exchange::{Desk, Letter};
use self::line::{Ended, Held, Line};
pub(super) use self::roster::Roster;
use super::host::Host;
use super::node::Node;
use super::socket::Socket;
use crate::redis::{Conversation, Procedure, Profile, Progress, Replies, Round, Then, Wake, Watch};
use crate::shard::{Done, Job};

/// How long a round may take. It is far longer than an election, so that only the loss of a majority ends it.
const PATIENCE: Duration = Duration::from_secs(15);

/// How long a client has to show its token, which a person may be typing.
pub(super) const GUEST_TIME_MAX: Duration = Duration::from_secs(10);

/// As good as for ever, and safe to add to an `Instant`.
const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

/// The task of one connection, whose first bytes the acceptor has read.
pub(super) async fn serve(
    node: &Node,
    host: &RefCell<Host>,
    socket: Socket,
    remote: SocketAddr,
    first: Vec<u8>,
) {
    let profile = node.roster.enter(remote);
    let (id, exchange) = (profile.id, Exchange::open(node, host, profile.id));
    let line = Line::new(socket, first, &exchange);
    let ended = Client {
        node,
        exchange: &exchange,
        line,
    }
    .converse(profile)
    .await;
    if !matches!(ended, Ended::Quietly) {
        node.warn(format!(
            "closed the connection of a Redis client at {}: {ended}",
            remote.ip()
        ));
    }
    node.roster.leave(id);
}

struct Client<'a> {
    node: &'a Node,
    exchange: &'a Exchange<'a>,
    line: Line,
}

impl Client<'_> {
    async fn converse(&mut self, profile: Profile) -> Ended {
        let mut conversation = Conversation::new(profile);
        loop {
            if let Err(ended) = self.take_turn(&mut conversation).await {
                return ended;
            }
        }
    }

    async fn take_turn(&mut self, conversation: &mut Conversation) -> Result<(), Ended> {
        let (round, then) = self
            .line
            .consume(|input| conversation.next_round(input, self.node));
        let guest_until = || {
            self.line
                .guest_until
                .unwrap_or(Instant::now() + GUEST_TIME_MAX)
        };
        self.line.guest_until = conversation.is_guest().then(guest_until);
        self.line
            .hold(Held::Commands, conversation.queued_bytes())?;
        if !round.is_empty() {
            let replies = self.run(round).await?;
            self.send(replies).await?;
        }
        match then {
            Then::GoOn => self.line.give_way().await,
            Then::Read => self.line.read().await,
            Then::Run(procedure) => {
                self.line.flush().await?;
                let replies = self.follow(procedure, conversation).await?;
                self.line.hold(Held::Commands, 0)?;
                self.send(replies).await
            }
            Then::Close => Err(self.line.part().await),
        }
    }

    async fn run(&mut self, mut round: Round) -> Result<Replies, Ended> {
        let requests = round.take_requests();
        let writes = Vec::from_iter(requests.iter().map(|request| request.writes));
        let jobs = requests
            .into_iter()
            .map(|request| (request.shard, Job::Run(request)));
        let results = self
            .exchange
            .call_all(jobs, Instant::now() + PATIENCE)
            .await?;
        let result = |(done, writes)| match done {
            Some(Done::Replies(replies)) => Ok(replies),
            Some(Done::Failed(text)) => Err(text),
            _ => {
                let effect = if writes {
                    "; the command may or may not have been applied"
                } else {
                    ""
                };
                Err(format!(
                    "ERR no majority of nodes has answered within {PATIENCE:?}{effect}"
                ))
            }
        };
        Ok(round.assemble(results.into_iter().zip(writes).map(result).collect()))
    }

    async fn follow(
        &mut self,
        mut procedure: Procedure,
        conversation: &mut Conversation,
    ) -> Result<Replies, Ended> {
        let (node, start) = (self.node, Instant::now());
        let (settings, mut blocked) = (&node.hello.settings, None);
        loop {
            if conversation.recheck_token(node) {
                return Err(Ended::Quietly);
            }
            self.line.hold(Held::Commands, procedure.weight())?;
            let replies = self.run(procedure.round(settings)).await?;
            let (watches, patience) = match procedure.absorb(settings, replies) {
                Progress::Done(replies) => return Ok(replies),
                Progress::Again => continue,
                Progress::Wait(watches, patience) => (watches, patience),
            };
            blocked.get_or_insert_with(|| node.roster.block());
            let deadline = start
                + if patience.is_zero() {
                    FOR_EVER
                } else {
                    patience.min(FOR_EVER)
                };
            // A node that is cut off wakes nobody. Another round finds that out.
            let recheck = Instant::now() + PATIENCE;
            let wake = self.wait(watches, start, deadline.min(recheck)).await?;
            if (wake.is_some() || deadline <= recheck)
                && let Some(replies) = procedure.after_wait(wake)
            {
                return Ok(replies);
            }
        }
    }

    /// A client that has gone must not be delivered anything, so the socket is watched too.
    async fn wait(
        &mut self,
        watches: Vec<Watch>,
        since: Instant,
        deadline: Instant,
    ) -> Result<Option<Wake>, Ended> {
        let mut by_shard = BTreeMap::<ShardId, Vec<Watch>>::new();
        for watch in watches {
            by_shard
                .entry(self.node.hello.settings.shard_of(&watch.key))
                .or_default()
                .push(watch);
        }
        let jobs = by_shard
            .into_iter()
            .map(|(shard, watches)| (shard, Job::Wait(watches)));
        let done = self
            .exchange
            .call_any(jobs, deadline, |cx| self.line.poll_present(cx, since))
            .await?;
        Ok(match done {
            Some(Done::Woken(wake)) => Some(wake),
            _ => None,
        })
    }
}
