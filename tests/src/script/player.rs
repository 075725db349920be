//! Carrying out a script's lines on one cluster.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rota_wire::protocol::LaneId;
use rota_wire::{NodeId, Retention};

use super::describe;
use super::filter::Filter;
use super::line::Line;
use super::stage::Stage;
use crate::world::{Action, Failure, Setup, Text, World};

/// A cluster, and its place in a script.
pub struct Player {
    /// The cluster.
    pub stage: Stage,
    /// The calls whose replies have not been printed.
    unanswered: BTreeSet<usize>,
}

impl Player {
    /// The clusters that a script's first line stands for.
    pub fn setups(first_line: &str) -> Result<Vec<Setup>> {
        super::cluster::setups(Line::parse(first_line).context("the line is empty")?)
    }

    /// Starts a cluster, elects its leaders and opens a client's session at each node.
    pub fn new(setup: Setup) -> Result<Self> {
        let mut stage = Stage::new(World::new(setup)?);
        stage.pass(setup.tuning.heartbeat)?;
        for node in stage.world.ids() {
            let client = stage.world.add_client();
            stage.world.connect(client, node);
        }
        stage.pass(setup.tuning.heartbeat * 2)?;
        Ok(Self {
            stage,
            unanswered: BTreeSet::new(),
        })
    }

    /// Carries out some lines, and returns what they caused.
    pub fn play_all(&mut self, lines: &str) -> Result<String> {
        let mut output = String::new();
        for line in lines.lines().filter_map(Line::parse) {
            let verb = line.verb;
            self.play(line, &mut output)
                .with_context(|| format!("at `{verb}`"))?;
        }
        Ok(output)
    }

    pub(super) fn play(&mut self, mut line: Line<'_>, output: &mut String) -> Result<()> {
        match line.verb {
            "append" | "put" | "get" | "read" | "trim" | "retain" | "connect" => {
                self.client(&mut line)?
            }
            "disconnect" => {
                let client = self.client_named(&mut line)?.context("which client?")?;
                self.stage.world.disconnect(client);
            }
            "partition" => self.partition(&mut line)?,
            "deliver" | "drop" | "reverse" | "cut" | "hold" | "delay" | "heal" | "settle" => {
                self.network(&mut line)?
            }
            "logs" | "leaders" | "messages" => self.print(&mut line, output)?,
            "wait" => self.stage.pass(milliseconds(&mut line)?)?,
            "await" => self.await_replies(&mut line)?,
            _ => self.machines(&mut line)?,
        }
        line.finish()?;
        self.stage.run_locally()?;
        let calls = self.stage.world.history.calls();
        for place in self
            .unanswered
            .extract_if(.., |&place| calls[place].reply.is_some())
        {
            writeln!(output, "  -> {}", describe::call(&calls[place]))?;
        }
        Ok(())
    }

    /// Prints the calls that never had a reply, and checks the history.
    pub(super) fn finish(self, output: &mut String) -> Result<()> {
        let history = &self.stage.world.history;
        for place in self.unanswered {
            writeln!(output, "  -> {}", describe::call(&history.calls()[place]))?;
        }
        history.check()
    }

    fn await_replies(&mut self, line: &mut Line<'_>) -> Result<()> {
        let (only, limit) = (self.client_named(line)?, milliseconds(line)?);
        let awaited = |world: &World| {
            let mut calls = world.history.calls().iter();
            let call = calls.find(|call| {
                call.reply.is_none()
                    && only.is_none_or(|client| client == call.client)
                    && world.clients[call.client].connection.is_some()
            });
            call.map(describe::call)
        };
        self.stage
            .pass_until(limit, |world| awaited(world).is_none())?;
        match awaited(&self.stage.world) {
            Some(call) => bail!("{call} within {limit:?}"),
            None => Ok(()),
        }
    }

    fn client_named(&self, line: &mut Line<'_>) -> Result<Option<usize>> {
        let Some(number) = line.option::<usize>("client")? else {
            return Ok(None);
        };
        let known = 1..=self.stage.world.clients.len();
        ensure!(known.contains(&number), "no such client");
        Ok(Some(number - 1))
    }

    fn client(&mut self, line: &mut Line<'_>) -> Result<()> {
        let [node] = self.nodes(line, "node")?[..] else {
            bail!("a client talks to one node");
        };
        let client = self.client_named(line)?;
        let client = client.unwrap_or(usize::from(node.0) - 1);
        let world = &mut self.stage.world;
        let connection = world.clients[client].connection;
        if connection.is_none_or(|(connected, _)| connected != node) {
            world.connect(client, node);
        }
        if line.verb == "connect" {
            return Ok(());
        }
        let name = line.word()?;
        let action = match line.verb {
            "append" => {
                let size_bytes = line.option("size")?.unwrap_or(0);
                let padded = |word| Text::from(format!("{word:size_bytes$}"));
                Action::Append(line.words().map(padded).collect())
            }
            "put" => Action::Put(line.word()?.into()),
            "get" => Action::Get,
            "trim" => Action::Trim(line.word()?.parse()?),
            "retain" => Action::Retain(match line.option("bytes")? {
                Some(bytes) => Retention::default().with_bytes(bytes),
                None => Retention::default().with_age(Duration::from_millis(
                    line.option("age")?.context("how much?")?,
                )),
            }),
            _ => Action::Read {
                from: line.option("from")?.unwrap_or(0),
                wait: false,
            },
        };
        self.unanswered.insert(world.call(client, name, action));
        Ok(())
    }

    fn network(&mut self, line: &mut Line<'_>) -> Result<()> {
        let filter = self.filter(line)?;
        let stage = &mut self.stage;
        match line.verb {
            "deliver" | "drop" => {
                let messages = stage.take(&filter, line.option("count")?.unwrap_or(usize::MAX));
                ensure!(!messages.is_empty(), "no such message is in flight");
                if line.verb == "deliver" {
                    stage.deliver(messages)?;
                }
            }
            "reverse" => {
                let messages = stage.take(&filter, usize::MAX);
                ensure!(messages.len() > 1, "too few such messages are in flight");
                stage.in_flight.extend(messages.into_iter().rev());
            }
            "cut" => stage.cuts.push(filter),
            "hold" => stage.holds.push(filter),
            "delay" => stage.delays.push((filter, milliseconds(line)?)),
            "settle" => stage.settle_only(&filter)?,
            _ if filter == Filter::default() => {
                (stage.cuts, stage.holds, stage.delays, stage.groups) = Default::default()
            }
            _ => {
                let found = stage.cuts.contains(&filter) || stage.holds.contains(&filter);
                ensure!(found, "there is no such cut or hold");
                stage.cuts.retain(|cut| *cut != filter);
                stage.holds.retain(|hold| *hold != filter);
            }
        }
        Ok(())
    }

    fn partition(&mut self, line: &mut Line<'_>) -> Result<()> {
        let group = |word: &str| word.split(',').map(|id| id.parse().map(NodeId)).collect();
        let groups: Vec<Vec<_>> = line.words().map(group).collect::<Result<_, _>>()?;
        let mut named = groups.concat();
        named.sort_unstable();
        ensure!(
            self.stage.world.ids().eq(named),
            "a partition names every node once"
        );
        self.stage.groups = groups;
        Ok(())
    }

    fn machines(&mut self, line: &mut Line<'_>) -> Result<()> {
        let lane = LaneId(line.option("lane")?.unwrap_or(0));
        let count = line.option("count")?.unwrap_or(1);
        for node in self.nodes(line, "node")? {
            let stage = &mut self.stage;
            match line.verb {
                "campaign" => stage
                    .world
                    .with_shard(node, |shard, now| shard.campaign(now, lane, true)),
                "crash" => stage.fail(node, Failure::PowerCut),
                "kill" => stage.fail(node, Failure::Kill),
                "stop" => ensure!(
                    stage.world.shut_down(node, usize::MAX)?,
                    "node {node} is down"
                ),
                "restart" => {
                    ensure!(stage.world.shard(node).is_none(), "node {node} is running");
                    stage.world.start(node)?;
                }
                "hold-disk" => ensure!(stage.hold_disk(node), "the disk is held already"),
                "step-disk" => stage.step_disk(node, count)?,
                "release-disk" => ensure!(stage.release_disk(node), "the disk is not held"),
                "pause" => ensure!(stage.paused.insert(node), "the node is paused already"),
                "resume" => ensure!(stage.paused.remove(&node), "the node is not paused"),
                verb => bail!("unknown verb {verb:?}"),
            }
        }
        Ok(())
    }

    fn print(&self, line: &mut Line<'_>, output: &mut String) -> Result<()> {
        let world = &self.stage.world;
        let filter = self.filter(line)?;
        if line.verb == "messages" {
            for in_flight @ (from, to, message) in &self.stage.in_flight {
                if filter.matches(in_flight) {
                    writeln!(output, "  {from} to {to}, {}", describe::message(message))?;
                }
            }
            return Ok(());
        }
        for node in self.nodes(line, "node")? {
            let Some(shard) = world.shard(node) else {
                writeln!(output, "  node {node} is down")?;
                continue;
            };
            if line.verb == "leaders" {
                let lanes = shard.status(world.clock(node)).lanes.into_iter();
                let leaders: Vec<_> = lanes
                    .map(|lane| lane.leader.map_or("-".into(), |id| id.to_string()))
                    .collect();
                writeln!(output, "  node {node} sees {}", leaders.join(" "))?;
                continue;
            }
            for (text, lane) in describe::lanes(shard).zip((0..).map(LaneId)) {
                if filter
                    .lanes
                    .as_ref()
                    .is_none_or(|lanes| lanes.contains(&lane))
                {
                    writeln!(output, "  node {node} {text}")?;
                }
            }
        }
        Ok(())
    }

    fn filter(&self, line: &mut Line<'_>) -> Result<Filter> {
        let lanes = line
            .list("lane")?
            .map(|lanes| lanes.into_iter().map(LaneId).collect());
        Ok(Filter {
            from: self.listed_nodes(line, "from")?,
            to: self.listed_nodes(line, "to")?,
            lanes,
            kinds: line.list("kind")?,
        })
    }

    fn nodes(&self, line: &mut Line<'_>, option: &str) -> Result<Vec<NodeId>> {
        let listed = self.listed_nodes(line, option)?;
        Ok(listed.unwrap_or_else(|| self.stage.world.ids().collect()))
    }

    fn listed_nodes(&self, line: &mut Line<'_>, option: &str) -> Result<Option<Vec<NodeId>>> {
        let known = |id| self.stage.world.ids().find(|node| node.0 == id);
        let nodes = |ids: Vec<u16>| ids.into_iter().map(known).collect::<Option<_>>();
        line.list(option)?
            .map(|ids| nodes(ids).context("no such node"))
            .transpose()
    }
}

fn milliseconds(line: &mut Line<'_>) -> Result<Duration> {
    Ok(Duration::from_millis(line.word()?.parse()?))
}
