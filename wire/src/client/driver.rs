//! The I/O thread.
//!
//! It begins with a survey: it dials every address that the user gave, to learn the topology, which
//! node is behind each address, and how near. Then it routes calls to channels.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};

use super::channel::{Channel, Network, Target};
use super::directory::Directory;
use super::fault::Fault;
use super::group::{Cause, Draft, Group, Sweep, earliest};
use super::homing::Homing;
use super::inbox::{Inbox, Route};
use super::resolver::Resolver;
use super::{Error, ErrorKind};

pub(super) const WAKER: Token = Token(usize::MAX);

/// How often the drafts of shards that cannot send are sealed. Callers read no clock, so this is
/// how late a deadline may start.
const SEAL_INTERVAL: Duration = Duration::from_millis(10);

/// How long the survey waits for the other addresses once one has answered.
const SURVEY_GRACE: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Driver {
    poll: Poll,
    inbox: Arc<Inbox>,
    directory: Directory,
    resolver: Resolver,
    /// Each one's token is its index. The seeds' channels come first.
    channels: Vec<Channel>,
    indexes: HashMap<Target, usize>,
    /// Present until the survey is over.
    survey: Option<Survey>,
    homing: Option<Homing>,
    /// For each shard, whether its open draft could be sent.
    hungry: Vec<bool>,
    seal_at: Option<Instant>,
    last_serial: u64,
}

#[derive(Debug, Default)]
struct Survey {
    /// The calls so far, in order.
    groups: Vec<(Route, Group)>,
    next_deadline: Option<Instant>,
    /// Set by the first answer.
    ends_at: Option<Instant>,
}

impl Survey {
    fn sweep(&mut self, now: Instant, cause: Cause) {
        let mut sweep = Sweep::new(now, cause);
        (self.groups).retain_mut(|(_, group)| sweep.spares(&mut group.calls));
        self.next_deadline = sweep.next_deadline;
    }
}

impl Driver {
    pub(super) fn new(poll: Poll, inbox: Arc<Inbox>, directory: Directory) -> Self {
        let seed = |index| Channel::new(Target::Seed(index), Token(index));
        Self {
            poll,
            resolver: Resolver::new(inbox.clone()),
            inbox,
            channels: (0..directory.seeds().count()).map(seed).collect(),
            homing: directory.preferred().map(Homing::new),
            directory,
            indexes: HashMap::new(),
            survey: Some(Survey::default()),
            hungry: vec![true],
            seal_at: None,
            last_serial: 0,
        }
    }

    pub(super) fn run(mut self) {
        if let Err(error) = self.serve() {
            self.stop(&error);
        }
    }

    fn serve(&mut self) -> Result<(), Error> {
        let mut events = Events::with_capacity(256);
        loop {
            self.receive();
            self.advance_survey()?;
            self.go_home();
            self.send();

            let now = Instant::now();
            self.note_hunger(now);
            let seal_all = self.seal_at.take_if(|at| *at <= now).is_some();
            let delivery = self.inbox.collect(&self.hungry, seal_all);
            if delivery.abandoned {
                // Its probes would keep the thread alive.
                self.homing = None;
            }
            let timeout = if seal_all || !delivery.drafts.is_empty() {
                self.accept(delivery.drafts);
                self.send();
                Some(Duration::ZERO)
            } else if delivery.abandoned && !self.has_callers() {
                return Ok(());
            } else {
                (self.next_wake(now)).map(|at| at.saturating_duration_since(now))
            };

            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    let message = format!("the client cannot wait for its sockets: {error}");
                    return Err(Error::new(ErrorKind::Closed, message));
                }
                _ => {}
            }
            for event in &events {
                if let Some(channel) = self.channels.get_mut(event.token().0) {
                    channel.handle_event(event);
                }
            }
        }
    }

    fn for_each_channel(&mut self, mut act: impl FnMut(&mut Channel, Instant, &mut Network<'_>)) {
        let mut network = Network {
            registry: self.poll.registry(),
            directory: &mut self.directory,
            resolver: &mut self.resolver,
        };
        let now = Instant::now();
        for channel in &mut self.channels {
            act(channel, now, &mut network);
        }
    }

    fn receive(&mut self) {
        self.for_each_channel(Channel::receive);
    }

    fn send(&mut self) {
        // The first try needs no call; further ones do.
        let survey = self.survey.as_ref().filter(|s| s.ends_at.is_none());
        let calls_wait = survey.map(|survey| !survey.groups.is_empty());
        self.for_each_channel(|channel, now, network| {
            let wanted = calls_wait.is_some_and(|wait| wait || channel.faults().next().is_none());
            channel.send(now, network, wanted);
        });
    }

    fn note_hunger(&mut self, now: Instant) {
        let survey = self.survey.as_ref();
        self.hungry.fill(survey.is_none_or(|s| s.groups.is_empty()));
        for channel in &self.channels {
            if let Target::Shard(shard) = channel.target {
                self.hungry[usize::from(shard.0)] = channel.session.is_hungry();
            }
        }
        let any_held_up = self.hungry.contains(&false);
        self.seal_at = any_held_up.then(|| self.seal_at.unwrap_or(now + SEAL_INTERVAL));
    }

    fn accept(&mut self, drafts: Vec<(Route, Draft)>) {
        let now = Instant::now();
        for (route, draft) in drafts {
            self.last_serial += 1;
            let group = draft.seal(now, self.last_serial);
            let Some(survey) = &mut self.survey else {
                self.route(now, route, group);
                continue;
            };
            if survey.groups.is_empty() && survey.ends_at.is_none() {
                // What the addresses said before this call may no longer hold.
                let idle = self.channels.iter_mut().filter(|c| !c.is_dialling());
                idle.for_each(Channel::start_over);
            }
            survey.next_deadline = earliest([survey.next_deadline, Some(group.calls.deadline)]);
            survey.groups.push((route, group));
        }
    }

    fn route(&mut self, now: Instant, route: Route, mut group: Group) {
        match self
            .directory
            .check_right(group.kind.right())
            .and(self.directory.target(route))
        {
            Ok(target) => self.channel(target).session.push(group),
            Err(error) => group.calls.fail(now, error),
        }
    }

    fn channel(&mut self, target: Target) -> &mut Channel {
        let index = *self.indexes.entry(target).or_insert_with(|| {
            let index = self.channels.len();
            self.channels.push(Channel::new(target, Token(index)));
            index
        });
        &mut self.channels[index]
    }

    /// An error here is in how the client was set up, and ends it.
    fn advance_survey(&mut self) -> Result<(), Error> {
        let Some(survey) = &mut self.survey else {
            return Ok(());
        };
        let now = Instant::now();
        let seeds = &self.channels;
        let describe = || Vec::from_iter(seeds.iter().map(Channel::describe)).join("; ");
        let Some(settings) = self.directory.settings() else {
            if seeds.iter().all(|s| s.faults().any(Fault::is_definite)) {
                let error = Error::new(ErrorKind::Refused, describe());
                survey.sweep(now, Cause::Hopeless(error));
            } else if survey.next_deadline.is_some_and(|at| at <= now) {
                survey.sweep(now, Cause::Deadline(describe()));
            }
            return Ok(());
        };

        // Writing to whichever cluster happened to answer first would be worse than failing.
        let is_foreign =
            |seed: &&Channel| (seed.faults()).any(|fault| matches!(fault, Fault::OtherCluster(_)));
        if let Some(foreign) = seeds.iter().find(is_foreign) {
            let message = format!(
                "the addresses are not of one cluster: {}",
                foreign.describe()
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        // The wait for the others takes at most half of any call's remaining time.
        let time_left = (survey.next_deadline).map(|at| at.saturating_duration_since(now));
        let ends_at = now + time_left.map_or(SURVEY_GRACE, |left| SURVEY_GRACE.min(left / 2));
        survey.ends_at = earliest([survey.ends_at, Some(ends_at)]);
        if survey.ends_at > Some(now) && seeds.iter().any(Channel::is_dialling) {
            return Ok(());
        }

        if let Some(node) = self.directory.preferred() {
            self.directory.check_node(node)?;
        }
        self.hungry.resize(usize::from(settings.shards), true);
        self.inbox.set_settings(settings.clone());
        for (route, group) in self.survey.take().into_iter().flat_map(|s| s.groups) {
            self.route(now, route, group);
        }
        Ok(())
    }

    fn go_home(&mut self) {
        self.homing.take_if(|homing| {
            self.survey.is_none() && self.directory.check_node(homing.home).is_err()
        });
        let Some(homing) = &mut self.homing else {
            return;
        };
        for (target, probe) in homing.step(Instant::now(), &mut self.channels) {
            self.channel(target).session.push(probe);
        }
    }

    fn has_callers(&self) -> bool {
        self.survey.as_ref().is_some_and(|s| !s.groups.is_empty())
            || self.channels.iter().any(|c| c.session.has_callers())
    }

    fn next_wake(&self, now: Instant) -> Option<Instant> {
        let survey = self.survey.iter();
        let survey = survey.flat_map(|survey| [survey.next_deadline, survey.ends_at]);
        let channels = self.channels.iter().map(|channel| channel.next_wake(now));
        let homing = self.homing.as_ref().and_then(Homing::next_wake);
        earliest(channels.chain(survey).chain([self.seal_at, homing]))
    }

    /// Fails every call that has not been routed, and all that are made from here on.
    fn stop(&mut self, error: &Error) {
        let now = Instant::now();
        for (_, draft) in self.inbox.stop(error) {
            draft.seal(now, 0).calls.fail(now, error.clone());
        }
        if let Some(survey) = &mut self.survey {
            survey.sweep(now, Cause::Hopeless(error.clone()));
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.stop(&Error::stopped());
    }
}
