//! Scenarios: scripts that steer a cluster message by message, with their output stored beside them.
//!
//! After each line every running node acts, syncs its disk and talks with its clients. Messages between
//! nodes move, and time passes, only when a line says so. The world's checks run throughout, and the
//! history is checked at the end.
//!
//! | line | what it does |
//! | --- | --- |
//! | `cluster nodes=3 protocol=P reads=R` | starts a cluster, elects its leaders and opens a client's session at each node. It takes `chunk=`, `cache=` and `window=` in bytes, `reserve=` in rounds, and `drift=true` for slow clocks on odd nodes and fast ones on even nodes |
//! | `append node=N STREAM "a" "b"`, `put node=N KEY "v"`, `get node=N KEY`, `read node=N STREAM` | a call through node N, by that node's client or by `client=C`, which moves there and resends. Its reply is printed when it comes |
//! | `connect client=C node=N` | moves a client |
//! | `deliver F`, `drop F` | delivers or loses the messages now in flight, or the oldest `count=` of them |
//! | `cut F`, `hold F` | from now on loses such messages, or keeps them in flight |
//! | `partition 1,2 3` | cuts both ways between the groups |
//! | `heal` | ends every cut and hold |
//! | `settle` | delivers everything, and all that follows from it, while the clock stands still |
//! | `wait 500` | lets so many milliseconds pass, settling all the while |
//! | `campaign node=N lane=L` | starts a pre-vote that overrules loyalty to a live leader |
//! | `crash node=N`, `kill node=N`, `restart node=N` | a silent power cut; a `kill -9`, which peers notice; a recovery |
//! | `hold-disk node=N`, `release-disk node=N`, `pause node=N`, `resume node=N` | stops or continues a disk, or a process |
//! | `logs node=N lane=L`, `leaders node=N`, `messages F` | prints |
//!
//! A filter `F` is any of `from=`, `to=` and `lane=`. Each of those and `node=` takes a list such as
//! `1,3`, and means all when left out. Node N owns lane N - 1, and term `3.2` is the third, node 2's.

mod describe;
mod line;
mod stage;

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rota_engine::shard::Tuning;
use rota_wire::NodeId;
use rota_wire::protocol::LaneId;

use self::line::Line;
use self::stage::Filter;
pub use self::stage::Stage;
use crate::world::{Action, Failure, Setup, Text, World};

/// Runs a scenario, and returns its lines with what each one caused.
pub fn run(script: &str) -> Result<String> {
    let mut output = String::new();
    let mut player: Option<Player> = None;
    for (text, number) in script.lines().zip(1..) {
        let Some(line) = Line::parse(text) else {
            continue;
        };
        writeln!(
            output,
            "{}",
            text.split(" #").next().unwrap_or(text).trim_end()
        )?;
        let played = match &mut player {
            None => Player::new(line).map(|new| player = Some(new)),
            Some(player) => player.play(line, &mut output),
        };
        played.with_context(|| format!("line {number}, after:\n{output}"))?;
    }
    let Player { stage, unanswered } = player.context("the script is empty")?;
    for &place in &unanswered {
        writeln!(
            output,
            "  -> {}",
            describe::call(&stage.world.history.calls()[place])
        )?;
    }
    stage
        .world
        .history
        .check()
        .with_context(|| format!("after:\n{output}"))?;
    Ok(output)
}

struct Player {
    stage: Stage,
    unanswered: BTreeSet<usize>,
}

impl Player {
    fn new(mut line: Line<'_>) -> Result<Self> {
        ensure!(line.verb == "cluster", "a script starts with `cluster`");
        let mut tuning = Tuning::default();
        tuning.chunk_bytes = line.option("chunk")?.unwrap_or(tuning.chunk_bytes);
        tuning.cache_bytes = line.option("cache")?.unwrap_or(tuning.cache_bytes);
        tuning.window_bytes = line.option("window")?.unwrap_or(tuning.window_bytes);
        tuning.reserve_rounds = line.option("reserve")?.unwrap_or(100);
        let nodes = line.option("nodes")?.unwrap_or(3);
        let protocol = line.option("protocol")?.unwrap_or_default();
        let reads = line.option("reads")?.unwrap_or_default();
        let drift = line.option("drift")?.unwrap_or(false);
        line.finish()?;
        let setup = Setup {
            nodes,
            protocol,
            reads,
            optimisation: None,
            drift,
            refinement: false,
            tuning,
            segment_bytes: 1 << 20,
            seed: 0,
        };
        let mut stage = Stage::new(World::new(setup)?);
        stage.pass(tuning.heartbeat)?;
        for node in stage.world.ids() {
            let client = stage.world.add_client();
            stage.world.connect(client, node);
        }
        stage.pass(tuning.heartbeat * 2)?;
        Ok(Self {
            stage,
            unanswered: BTreeSet::new(),
        })
    }

    fn play(&mut self, mut line: Line<'_>, output: &mut String) -> Result<()> {
        match line.verb {
            "append" | "put" | "get" | "read" | "connect" => self.client(&mut line)?,
            "deliver" | "drop" | "cut" | "hold" | "partition" | "heal" => {
                self.network(&mut line)?
            }
            "logs" | "leaders" | "messages" => self.print(&mut line, output)?,
            "settle" => self.stage.settle()?,
            "wait" => self
                .stage
                .pass(Duration::from_millis(line.word()?.parse()?))?,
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

    fn client(&mut self, line: &mut Line<'_>) -> Result<()> {
        let [node] = self.nodes(line, "node")?[..] else {
            bail!("a client talks to one node");
        };
        let world = &mut self.stage.world;
        let client = line
            .option::<usize>("client")?
            .unwrap_or(node.0.into())
            .wrapping_sub(1);
        let connection = world
            .clients
            .get(client)
            .context("no such client")?
            .connection;
        if connection.is_none_or(|(connected, _)| connected != node) {
            world.connect(client, node);
        }
        if line.verb == "connect" {
            return Ok(());
        }
        let name = line.word()?;
        let action = match line.verb {
            "append" => Action::Append(line.words().map(Text::from).collect()),
            "put" => Action::Put(line.word()?.into()),
            "get" => Action::Get,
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
            "cut" => stage.cuts.push(filter),
            "hold" => stage.holds.push(filter),
            "partition" => {
                for group in line.words() {
                    let ids = group.split(',').map(|id| id.parse().map(NodeId));
                    let from: Vec<_> = ids.collect::<Result<_, _>>()?;
                    let to: Vec<_> = stage.world.ids().filter(|id| !from.contains(id)).collect();
                    stage.cuts.push(Filter {
                        from: to.clone(),
                        to: from.clone(),
                        lanes: None,
                    });
                    stage.cuts.push(Filter {
                        from,
                        to,
                        lanes: None,
                    });
                }
            }
            _ => (stage.cuts, stage.holds) = Default::default(),
        }
        Ok(())
    }

    fn machines(&mut self, line: &mut Line<'_>) -> Result<()> {
        let lane = LaneId(line.option("lane")?.unwrap_or(0));
        for node in self.nodes(line, "node")? {
            let Stage {
                world,
                held_disks,
                paused,
                ..
            } = &mut self.stage;
            match line.verb {
                "campaign" => world.with_shard(node, |shard, now| shard.campaign(now, lane, true)),
                "crash" => world.fail(node, Failure::PowerCut),
                "kill" => world.fail(node, Failure::Kill),
                "restart" => {
                    ensure!(world.shard(node).is_none(), "node {node} is running");
                    held_disks.remove(&node);
                    paused.remove(&node);
                    world.start(node)?;
                }
                "hold-disk" => ensure!(held_disks.insert(node), "the disk is held already"),
                "release-disk" => ensure!(held_disks.remove(&node), "the disk is not held"),
                "pause" => ensure!(paused.insert(node), "the node is paused already"),
                "resume" => ensure!(paused.remove(&node), "the node is not paused"),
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
            from: self.nodes(line, "from")?,
            to: self.nodes(line, "to")?,
            lanes,
        })
    }

    fn nodes(&self, line: &mut Line<'_>, option: &str) -> Result<Vec<NodeId>> {
        let all: Vec<_> = self.stage.world.ids().collect();
        let Some(ids) = line.list(option)? else {
            return Ok(all);
        };
        let nodes: Vec<_> = ids.into_iter().map(NodeId).collect();
        ensure!(nodes.iter().all(|node| all.contains(node)), "no such node");
        Ok(nodes)
    }
}
