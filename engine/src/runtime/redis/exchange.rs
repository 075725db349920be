//! How a connection's jobs get to their shards, and the results back.
//!
//! A job for the connection's own shard is handed over directly. Any other crosses in a letter, through a
//! queue and a doorbell, since no waker may leave its thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use foldhash::HashMap;
use rota_wire::ShardId;

use super::line::{Budget, Ended};
use crate::runtime::host::Host;
use crate::runtime::node::Node;
use crate::runtime::reactor::{Alarm, Wakeup};
use crate::shard::{Caller, Done, Job};

pub(in crate::runtime) enum Letter {
    Job(Caller, Job),
    Done(Caller, Done),
}

/// Where one connection's results arrive.
#[derive(Default)]
pub(super) struct Mailbox {
    pub task: Wakeup,
    pub stopping: Cell<bool>,
    /// Whether the connection is to end as soon as it is owed nothing.
    pub draining: Cell<bool>,
    /// The number of the first job that is awaited, and a place for the result of each.
    results: RefCell<(u64, Vec<Option<Done>>)>,
}

/// The Redis connections on one shard's core.
#[derive(Default)]
pub(in crate::runtime) struct Desk {
    mailboxes: HashMap<u64, Rc<Mailbox>>,
    budget: Rc<Budget>,
    draining: bool,
}

impl Desk {
    pub fn is_empty(&self) -> bool {
        self.mailboxes.is_empty()
    }

    /// Tells every connection to finish once it has been answered.
    pub fn drain(&mut self) {
        self.draining = true;
        for mailbox in self.mailboxes.values() {
            mailbox.draining.set(true);
            mailbox.task.wake();
        }
    }

    /// A result that nobody waits for any more is dropped.
    pub fn deliver(&self, caller: &Caller, done: Done) {
        if let Some(mailbox) = self.mailboxes.get(&caller.connection) {
            let (first, results) = &mut *mailbox.results.borrow_mut();
            if let Some(result) = (caller.number.checked_sub(*first))
                .and_then(|place| results.get_mut(place as usize))
            {
                *result = Some(done);
                mailbox.task.wake();
            }
        }
    }

    /// Tells every connection to finish.
    pub fn close_all(&self) {
        for mailbox in self.mailboxes.values() {
            mailbox.stopping.set(true);
            mailbox.task.wake();
        }
    }
}

pub(super) struct Exchange<'a> {
    node: &'a Node,
    host: &'a RefCell<Host>,
    pub home: ShardId,
    pub mailbox: Rc<Mailbox>,
    pub budget: Rc<Budget>,
    connection: u64,
    alarm: RefCell<Alarm>,
    next_number: Cell<u64>,
}

impl<'a> Exchange<'a> {
    pub fn open(node: &'a Node, host: &'a RefCell<Host>, connection: u64) -> Self {
        let (mailbox, mut own) = (Rc::<Mailbox>::default(), host.borrow_mut());
        mailbox.draining.set(own.desk.draining);
        own.desk.mailboxes.insert(connection, Rc::clone(&mailbox));
        Self {
            node,
            host,
            home: own.id,
            mailbox,
            budget: Rc::clone(&own.desk.budget),
            connection,
            alarm: RefCell::new(Alarm::new()),
            next_number: Cell::new(0),
        }
    }

    /// Each job's result, if it has one by the deadline.
    pub async fn call_all(
        &self,
        jobs: impl Iterator<Item = (ShardId, Job)>,
        deadline: Instant,
    ) -> Result<Vec<Option<Done>>, Ended> {
        self.call(
            jobs,
            deadline,
            |results| results.iter().all(Option::is_some),
            |_| Ok(()),
        )
        .await
    }

    /// The first result, if there is one by the deadline. `meanwhile` is polled until then.
    pub async fn call_any(
        &self,
        jobs: impl Iterator<Item = (ShardId, Job)>,
        deadline: Instant,
        meanwhile: impl FnMut(&mut Context<'_>) -> Result<(), Ended>,
    ) -> Result<Option<Done>, Ended> {
        let results = self.call(
            jobs,
            deadline,
            |results| results.iter().any(Option::is_some),
            meanwhile,
        );
        Ok(results.await?.into_iter().flatten().next())
    }

    async fn call(
        &self,
        jobs: impl Iterator<Item = (ShardId, Job)>,
        deadline: Instant,
        enough: fn(&[Option<Done>]) -> bool,
        mut meanwhile: impl FnMut(&mut Context<'_>) -> Result<(), Ended>,
    ) -> Result<Vec<Option<Done>>, Ended> {
        let (waiting, mailbox) = (Arc::new(()), &self.mailbox);
        mailbox.results.borrow_mut().0 = self.next_number.get();
        for (shard, job) in jobs {
            let caller = Caller {
                home: self.home,
                connection: self.connection,
                number: self.next_number.replace(self.next_number.get() + 1),
                waiting: Arc::downgrade(&waiting),
            };
            mailbox.results.borrow_mut().1.push(None);
            match shard == self.home {
                true => self
                    .host
                    .borrow_mut()
                    .handle_letter(Letter::Job(caller, job)),
                false => self.node.inbox(shard).post(Letter::Job(caller, job)),
            }
        }
        let ended = poll_fn(|cx| {
            meanwhile(cx)?;
            if mailbox.stopping.get() {
                return Poll::Ready(Err(Ended::Quietly));
            }
            if enough(&mailbox.results.borrow().1) || Instant::now() >= deadline {
                return Poll::Ready(Ok(()));
            }
            mailbox.task.register(cx);
            self.alarm.borrow_mut().set(cx, deadline);
            Poll::Pending
        });
        let ended = ended.await;
        let results = std::mem::take(&mut mailbox.results.borrow_mut().1);
        ended.map(|()| results)
    }
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.host
            .borrow_mut()
            .desk
            .mailboxes
            .remove(&self.connection);
    }
}
