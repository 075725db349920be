//! One connection's commands, from its bytes to its rounds.

use rota_wire::limits::REDIS_REQUEST_BYTES_MAX;
use rota_wire::protocol::Command;
use rota_wire::resp::Parser;
use rota_wire::{ClusterSettings, ShardId};

use super::commands::entries::Addition;
use super::commands::server::Local;
use super::table::{self, Handler, Keys, Spec, Steer, TRANSACTION};
use super::words::{CROSS_SHARD, Result, Words, ensure, error, is};
use super::{Procedure, Profile, Round, Site};

/// What follows a round.
#[derive(Debug)]
pub enum Then {
    /// More commands may be there already.
    GoOn,
    /// The next command has not all arrived.
    Read,
    /// A command that takes several rounds, or waits.
    Run(Procedure),
    /// The connection ends.
    Close,
}

/// The commands between `MULTI` and `EXEC`.
#[derive(Default)]
struct Transaction {
    commands: Vec<(&'static Spec, Vec<Box<[u8]>>)>,
    /// What they would take in a batch.
    bytes: usize,
    /// Whether one was refused, so that none may run.
    spoiled: bool,
}

/// The state of one connection.
pub struct Conversation {
    parser: Parser,
    /// As of which the client's token was last looked up.
    tokens_generation: Option<u64>,
    state: State,
}

/// All but the parser, which the words of a command borrow.
struct State {
    profile: Profile,
    transaction: Option<Transaction>,
}

impl Conversation {
    /// A connection that has sent nothing.
    pub fn new(profile: Profile) -> Self {
        Self {
            parser: Parser::default(),
            tokens_generation: None,
            state: State {
                profile,
                transaction: None,
            },
        }
    }

    /// Whether it has yet to show a token that it needs.
    pub fn is_guest(&self) -> bool {
        self.state.profile.right.is_none()
    }

    /// About how much memory its queued commands take.
    pub fn queued_bytes(&self) -> usize {
        (self.state.transaction.as_ref()).map_or(0, |transaction| 4 * transaction.bytes)
    }

    /// Looks the client's token up again if the list has changed, and says whether it allows less than before.
    pub(crate) fn recheck_token(&mut self, site: &dyn Site) -> bool {
        let (generation, profile) = (Some(site.tokens_generation()), &mut self.state.profile);
        let before = profile.right;
        if std::mem::replace(&mut self.tokens_generation, generation) != generation {
            profile.right = site.right_of(profile.token.as_ref());
        }
        profile.right < before
    }

    /// Makes a round of the commands at the start of `input`, and moves that past them.
    pub fn next_round(&mut self, input: &mut &[u8], site: &dyn Site) -> (Round, Then) {
        self.recheck_token(site);
        let mut round = Round::new(self.state.profile.version);
        loop {
            let length = match self.parser.parse(input) {
                Ok(Some(length)) if round.has_room(length) => length,
                Ok(Some(_)) => return (round, Then::GoOn),
                Ok(None) => return (round, Then::Read),
                Err(problem) => {
                    round.reply(Err(format!("ERR {problem}").into()));
                    return (round, Then::Close);
                }
            };
            let (mut few, many): ([&[u8]; 8], Vec<_>);
            let found = self.parser.words(input);
            let words = match found.len() {
                count @ ..=8 => {
                    few = Default::default();
                    few.iter_mut()
                        .zip(found)
                        .for_each(|(place, word)| *place = word);
                    &few[..count]
                }
                _ => {
                    many = found.collect();
                    &many[..]
                }
            };
            let spec = table::find(words);
            if spec
                .as_ref()
                .is_ok_and(|spec| self.state.needs_own_round(spec, &round))
            {
                return (round, Then::GoOn);
            }
            let then = match words.first() {
                None => None,
                // A web page can make a browser send these, and commands in the body after them.
                Some(name) if spec.is_err() && (is(name, "post") || is(name, "host:")) => {
                    Some(Then::Close)
                }
                Some(_) => self.state.take(spec, words, &mut round, site),
            };
            *input = &input[length..];
            if let Some(then) = then {
                return (round, then);
            }
        }
    }
}

impl State {
    fn needs_own_round(&self, spec: &Spec, round: &Round) -> bool {
        let alone = match (&self.transaction, spec.handler) {
            (Some(transaction), Handler::Control(Steer::Exec)) => {
                !round.has_room(transaction.bytes)
                    || transaction
                        .commands
                        .iter()
                        .any(|(spec, _)| spec.runs_alone())
            }
            (Some(_), _) => false,
            (None, _) => spec.runs_alone(),
        };
        alone && !round.is_empty()
    }

    /// Adds a command to the round, and says what follows if that ends it.
    fn take(
        &mut self,
        spec: Result<&'static Spec>,
        words: Words<'_>,
        round: &mut Round,
        site: &dyn Site,
    ) -> Option<Then> {
        let spec = match spec.and_then(|spec| spec.permit(self.profile.right).map(|()| spec)) {
            Ok(spec) => spec,
            Err(mut error) => {
                if is(words[0], "exec") {
                    self.transaction = None;
                    let cause = error.0.trim_start_matches("ERR ");
                    error = format!("EXECABORT Transaction discarded because of: {cause}").into();
                }
                self.transaction
                    .iter_mut()
                    .for_each(|transaction| transaction.spoiled = true);
                round.reply(Err(error));
                return None;
            }
        };
        let result = match (spec.handler, &mut self.transaction) {
            (Handler::Control(Steer::Quit), _) => {
                round.local.ok();
                round.reply(Ok(()));
                return Some(Then::Close);
            }
            (Handler::Control(Steer::Multi), Some(_)) => {
                Err(error("ERR MULTI calls can not be nested"))
            }
            (Handler::Control(Steer::Discard), None) => Err(error("ERR DISCARD without MULTI")),
            (Handler::Control(Steer::Exec), _) => match self.execute(round, site) {
                Ok(()) => return None,
                refused => refused,
            },
            (Handler::Control(steer), transaction) => {
                *transaction = (steer == Steer::Multi).then(Transaction::default);
                round.local.ok();
                Ok(())
            }
            (_, Some(transaction)) => transaction
                .queue(spec, words)
                .map(|()| round.local.status("QUEUED")),
            (Handler::Connection(handler), None) => handler(&mut self.local(round, site), words),
            (_, None) => match Procedure::start(site.settings(), spec, words, self.profile.version)
            {
                Ok(Some(procedure)) => return Some(Then::Run(procedure)),
                Ok(None) => match round.route(site.settings(), spec, words) {
                    Ok(()) => return None,
                    refused => refused,
                },
                Err(error) => Err(error),
            },
        };
        round.reply(result);
        None
    }

    fn local<'a>(&'a mut self, round: &'a mut Round, site: &'a dyn Site) -> Local<'a> {
        Local {
            profile: &mut self.profile,
            site,
            out: &mut round.local,
        }
    }

    fn execute(&mut self, round: &mut Round, site: &dyn Site) -> Result {
        let transaction = self
            .transaction
            .take()
            .ok_or(error("ERR EXEC without MULTI"))?;
        ensure(
            !transaction.spoiled,
            error("EXECABORT Transaction discarded because of previous errors."),
        )?;
        transaction
            .commands
            .iter()
            .try_for_each(|(spec, _)| spec.permit(self.profile.right))?;
        let commands = Vec::from_iter(transaction.commands.iter().map(|(spec, words)| {
            (
                *spec,
                Vec::from_iter(words.iter().map(|word| &**word)),
                (words.len() as u32).to_le_bytes(),
            )
        }));
        let is_local = |spec: &Spec| matches!(spec.handler, Handler::Connection(_));
        let remote = || commands.iter().filter(|(spec, ..)| !is_local(spec));
        let shard = one_shard(
            site.settings(),
            remote().map(|(spec, words, _)| (*spec, &words[..])),
        )?;

        let counted = remote()
            .flat_map(|(_, words, count)| [&count[..]].into_iter().chain(words.iter().copied()));
        let command = Command::Redis {
            key: b"",
            grows: remote().any(|(spec, ..)| spec.grows()),
            words: [TRANSACTION].into_iter().chain(counted).collect(),
        };
        for (spec, words, _) in &commands {
            if let Handler::Connection(handler) = spec.handler {
                let result = handler(&mut self.local(round, site), words);
                round.local.conclude(result);
            }
        }
        let local = commands.iter().map(|(spec, ..)| is_local(spec)).collect();
        round.transaction(remote().next().map(|_| (shard, command)), local);
        Ok(())
    }
}

impl Transaction {
    fn queue(&mut self, spec: &'static Spec, words: Words<'_>) -> Result {
        let queued = Self::own(spec, words).and_then(|words| {
            self.bytes += 8 + words.iter().map(|word| word.len() + 4).sum::<usize>();
            let text = format_args!(
                "ERR the transaction is over the limit of {REDIS_REQUEST_BYTES_MAX} bytes"
            );
            (self.bytes <= REDIS_REQUEST_BYTES_MAX)
                .then_some(words)
                .ok_or_else(|| text.to_string().into())
        });
        self.spoiled |= queued.is_err();
        match queued? {
            _ if self.spoiled => (self.commands, self.bytes) = Default::default(),
            words => self.commands.push((spec, words)),
        }
        Ok(())
    }

    /// An `XADD` that makes no sense stays as it is, and gives its error in its turn.
    fn own(spec: &Spec, words: Words<'_>) -> Result<Vec<Box<[u8]>>> {
        let own = |words: Words<'_>| words.iter().map(|word| Box::from(*word)).collect();
        let Some(Ok(addition)) = (spec.name == "xadd").then(|| Addition::parse(words)) else {
            return Ok(own(words));
        };
        let (field, record) = addition.record()?;
        Ok(own(&[addition.head(), &[field, &record]].concat()))
    }
}

/// The shard that all the commands concern.
fn one_shard<'a>(
    settings: &ClusterSettings,
    commands: impl Iterator<Item = (&'a Spec, Words<'a>)>,
) -> Result<ShardId> {
    let mut found = None;
    for (spec, words) in commands {
        ensure(
            settings.shards == 1 || !matches!(spec.keys, Keys::Every(_)),
            CROSS_SHARD,
        )?;
        for shard in spec.keys(words).map(|key| settings.shard_of(key)) {
            ensure(*found.get_or_insert(shard) == shard, CROSS_SHARD)?;
        }
    }
    Ok(found.unwrap_or_default())
}
