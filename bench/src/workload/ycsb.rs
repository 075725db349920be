//! The paper's workload: gets and puts at random, over a region's keys and one hot key.
//!
//! A region's keys are divided again among its clients, so each but the hot one has a single writer.
//! Every value names its client, key and version, and so every read is checked as it is answered.
//!
//! A connection's reads wait for its writes, and for each other. The paper's users did not, so
//! writes, reads and reads of the hot key each have a connection, unless there is one call at a time.

use std::task::Context;
use std::time::Instant;

use anyhow::{Context as _, Result};
use bytes::Bytes;
use rota_wire::Client;

use super::{Content, Flight, Post, Way, keys};
use crate::control::Control;
use crate::load::{Answered, Caller, Kind, Mismatch};
use crate::plan::Plan;

/// A record's index is its key's place, and below that its version, which wraps.
const VERSION_BITS: u32 = 27;
const VERSION_MASK: u64 = (1 << VERSION_BITS) - 1;

/// The hot key's place among a client's keys.
const HOT: usize = 0;

/// A call's key, and the version that it writes or that it must at least read.
type Note = (usize, u64);

pub struct Ycsb {
    ledger: Ledger,
    read_share: f64,
    conflict_rate: f64,
    rng: fastrand::Rng,
    writes: (Client, Flight<(), Note>),
    /// Of the hot key, and of the others.
    reads: [(Client, Flight<Option<Bytes>, Note>); 2],
    way_back: Way,
    mismatch: Option<Mismatch>,
}

/// What one client has written.
struct Ledger {
    client: usize,
    clients: usize,
    keys: Vec<String>,
    versions: Vec<Versions>,
    content: Content,
}

/// The last versions of one key. The first is 1.
#[derive(Clone, Copy, Default)]
struct Versions {
    sent: u64,
    acknowledged: u64,
}

impl Ycsb {
    pub fn new(plan: &Plan, post: Post) -> Result<Self> {
        let writer = post.writer.connect()?;
        let reads = |share: f64| {
            let client = match post.is_serial || plan.read_share * share == 0.0 {
                true => writer.clone(),
                false => post.writer.connect()?,
            };
            anyhow::Ok((client, Flight::new(Kind::Read)))
        };
        Ok(Self {
            reads: [reads(plan.conflict_rate)?, reads(1.0 - plan.conflict_rate)?],
            writes: (writer, Flight::new(Kind::Write)),
            ledger: Ledger {
                client: post.client,
                clients: plan.clients,
                keys: [vec![post.hot_key], keys::names(&post.name, plan.keys)].concat(),
                versions: vec![Versions::default(); 1 + plan.keys],
                content: post.content,
            },
            read_share: plan.read_share,
            conflict_rate: plan.conflict_rate,
            rng: fastrand::Rng::new(),
            way_back: post.reader,
            mismatch: None,
        })
    }
}

impl Caller for Ycsb {
    /// Stores every key, unless nothing will be read.
    fn prepare(&mut self, control: &Control) -> Result<()> {
        if self.read_share > 0.0 {
            let (ledger, client) = (&mut self.ledger, &self.writes.0);
            let size_bytes = ledger.content.size_bytes();
            let puts = (ledger.keys.iter().enumerate())
                .map(|(key, name)| client.put(name, ledger.content.record(index(key, 1))));
            keys::pipeline(size_bytes, puts, |put| {
                control.wait(put)?.context("cannot store the keys")
            })?;
            ledger.versions.fill(Versions {
                sent: 1,
                acknowledged: 1,
            });
        }
        Ok(())
    }

    fn call(&mut self, due: Instant, count: usize) -> Result<()> {
        let ledger = &mut self.ledger;
        for _ in 0..count {
            let key = match self.rng.f64() < self.conflict_rate {
                true => HOT,
                false => self.rng.usize(HOT + 1..ledger.keys.len()),
            };
            let (name, Versions { sent, acknowledged }) =
                (&ledger.keys[key], &mut ledger.versions[key]);
            if self.rng.f64() < self.read_share {
                let (client, flight) = &mut self.reads[usize::from(key != HOT)];
                flight.extend(due, [(client.get(name), (key, *acknowledged))].into_iter());
            } else {
                *sent += 1;
                let put = self
                    .writes
                    .0
                    .put(name, ledger.content.record(index(key, *sent)));
                self.writes.1.extend(due, [(put, (key, *sent))].into_iter());
            }
        }
        Ok(())
    }

    fn collect(&mut self, cx: &mut Context<'_>, answers: &mut Vec<Answered>) -> Result<()> {
        let ledger = &mut self.ledger;
        let acknowledge = |(), &(key, version): &Note| ledger.versions[key].acknowledged = version;
        (self.writes.1.collect(cx, answers, acknowledge)).context("a put failed")?;
        for (_, flight) in &mut self.reads {
            let check = |value: Option<Bytes>, &(key, least): &Note| {
                if let Err(mismatch) = ledger.check(key, least, value.as_deref()) {
                    self.mismatch.get_or_insert(mismatch);
                }
            };
            flight.collect(cx, answers, check).context("a get failed")?;
        }
        Ok(())
    }

    fn verify(&mut self, control: &Control) -> Result<u64> {
        if let Some(mismatch) = self.mismatch.take() {
            return Err(mismatch.into());
        }
        let (reader, ledger) = (self.way_back.connect()?, &mut self.ledger);
        let hot = control.wait(reader.get(&ledger.keys[HOT]))?;
        let hot = hot.context("cannot read the hot key back")?;
        ledger.check(HOT, ledger.versions[HOT].acknowledged, hot.as_deref())?;
        let own = ledger
            .keys
            .iter()
            .zip(&ledger.versions)
            .enumerate()
            .skip(HOT + 1);
        let written = own.filter(|(_, (_, last))| last.sent > 0);
        let expected = written.map(|(key, (name, last))| (name, index(key, last.sent)));
        let count = keys::read_back(expected, &mut ledger.content, control, |key| {
            reader.get(key)
        })?;
        Ok(count + u64::from(hot.is_some()))
    }

    fn clean_up(&mut self) -> Result<()> {
        keys::remove(&self.writes.0, &self.ledger.keys)
    }
}

fn index(key: usize, version: u64) -> u64 {
    (key as u64) << VERSION_BITS | version & VERSION_MASK
}

impl Ledger {
    /// Checks the answer to a read that was made after version `least` had been acknowledged.
    #[inline]
    fn check(&mut self, key: usize, least: u64, value: Option<&[u8]>) -> Result<(), Mismatch> {
        let origin = value.map(|value| self.content.origin(value));
        let wrong = match origin {
            None if least == 0 => return Ok(()),
            None => "is absent".to_owned(),
            Some(Some((client, index))) if (index >> VERSION_BITS) as usize == key => {
                let newer = index.wrapping_sub(least) & VERSION_MASK;
                if client == self.client && newer <= self.versions[key].sent - least {
                    return Ok(());
                }
                if client != self.client && client < self.clients && key == HOT {
                    return Ok(());
                }
                format!("holds version {} of client {client}", index & VERSION_MASK)
            }
            Some(_) => "holds what nobody wrote to it".to_owned(),
        };
        Err(Mismatch(format!(
            "key {:?} {wrong}, though client {}'s version {least} had been acknowledged",
            self.keys[key], self.client
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_must_have_a_version_from_between_its_call_and_its_answer() {
        let mut ledger = Ledger {
            client: 1,
            clients: 3,
            keys: keys::names("t", 3),
            versions: vec![
                Versions {
                    sent: 7,
                    acknowledged: 6
                };
                3
            ],
            content: Content::new(9, 1, 16),
        };
        let value = |client, key, version| {
            Some(
                Content::new(9, client, 16)
                    .record(index(key, version))
                    .to_vec(),
            )
        };
        let mut torn = value(1, 2, 5);
        torn.as_mut().unwrap()[15] ^= 1;
        for (key, value, wrong) in [
            (2, value(1, 2, 5), None),
            (2, value(1, 2, 7), None),
            (HOT, value(2, HOT, 1), None),
            (2, value(1, 2, 4), Some("version 4 of client 1")),
            (2, value(1, 2, 8), Some("version 8 of client 1")),
            (HOT, value(1, HOT, 4), Some("version 4 of client 1")),
            (HOT, value(3, HOT, 5), Some("of client 3")),
            (2, value(2, 2, 5), Some("of client 2")),
            (2, value(1, 1, 5), Some("nobody wrote")),
            (2, torn, Some("nobody wrote")),
            (2, None, Some("absent")),
        ] {
            let found = ledger.check(key, 5, value.as_deref()).err().map(|it| it.0);
            assert_eq!(found.is_some(), wrong.is_some(), "{found:?} {wrong:?}");
            assert!(
                found
                    .unwrap_or_default()
                    .contains(wrong.unwrap_or_default()),
                "{wrong:?}"
            );
        }
    }
}
