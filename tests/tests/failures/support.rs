//! Scenarios that need loops or a look inside: script lines, mixed with code.

use std::collections::BTreeSet;
use std::time::Duration;

use rota_tests::script::Player;
use rota_tests::world::{Action, Reply, World};
use rota_wire::{Comparison, NodeId, ShardStatus};

/// The options for all 17 pairs of protocol and read mode.
pub const EVERY_MODE: &str = "reads=read-index,log,leader-lease,quorum-lease";

/// Segments and snapshots so small that a few dozen writes go through several.
pub const SMALL: &str = "segment=32768 snapshot=65536 cache=0";

/// How soon after healing every call must have its reply, and every node be whole.
const RECOVERY_MS: u64 = 10_000;

pub struct Cluster {
    player: Player,
    written: usize,
}

/// Runs a scenario on each cluster that the options stand for, and then the checks that all share.
pub fn on_each(options: &str, scenario: impl Fn(&mut Cluster)) {
    without_ending(options, |cluster| {
        scenario(cluster);
        cluster.finish();
    });
}

/// For scenarios that leave a cluster broken for good.
pub fn without_ending(options: &str, scenario: impl Fn(&mut Cluster)) {
    for setup in Player::setups(&format!("cluster {options}")).unwrap() {
        // Shown only if the test fails, where the last of these lines says in which mode.
        eprintln!("{} with {}, {options}", setup.protocol, setup.reads);
        let mut player = Player::new(setup).unwrap();
        player.stage.tick = Duration::from_millis(25);
        let mut cluster = Cluster { player, written: 0 };
        scenario(&mut cluster);
        cluster.world().history.check().unwrap();
    }
}

impl Cluster {
    /// Plays lines, parted by semicolons, and returns the replies that came meanwhile.
    #[track_caller]
    pub fn run(&mut self, lines: &str) -> String {
        match self.player.play_all(&lines.replace(';', "\n")) {
            Ok(output) => output,
            Err(error) => panic!("{lines}: {error:#}\n{}", self.world().describe()),
        }
    }

    pub fn world(&mut self) -> &mut World {
        &mut self.player.stage.world
    }

    #[track_caller]
    pub fn status(&mut self, node: u16) -> ShardStatus {
        let world = self.world();
        let status = world.status(NodeId(node));
        status.unwrap_or_else(|| panic!("node {node} is down\n{}", world.describe()))
    }

    /// Why a node is down, if it stopped by itself.
    pub fn stopped(&mut self, node: u16) -> Option<String> {
        let node = self.world().node(NodeId(node));
        node.stopped.clone().filter(|_| node.shard.is_none())
    }

    pub fn disk_bytes(&mut self, node: u16) -> u64 {
        self.world().node(NodeId(node)).disk.used_bytes()
    }

    pub fn files(&mut self, node: u16, suffix: &str) -> Vec<String> {
        let mut names = self.world().node(NodeId(node)).disk.file_names();
        names.retain(|name| name.ends_with(suffix));
        names
    }

    /// Whether `viewer` sees the lane of node `owner` led by that node.
    pub fn has_its_turns(&mut self, viewer: u16, owner: u16) -> bool {
        self.status(viewer).lanes[usize::from(owner) - 1].leader == Some(NodeId(owner))
    }

    /// The sum of the terms of a node's lanes.
    pub fn elections(&mut self, node: u16) -> u64 {
        self.status(node)
            .lanes
            .iter()
            .map(|lane| lane.elections)
            .sum()
    }

    /// Appends records `<0>`, `<1>` and so on through a node, each when the last has its reply.
    #[track_caller]
    pub fn append(&mut self, node: u16, stream: &str, count: usize, size_bytes: usize) {
        for _ in 0..count {
            let reply = self.try_append(node, stream, size_bytes);
            assert!(reply.contains("offset"), "{reply}");
        }
    }

    #[track_caller]
    pub fn try_append(&mut self, node: u16, stream: &str, size_bytes: usize) -> String {
        self.written += 1;
        let number = self.written - 1;
        self.run(&format!(
            "append node={node} {stream} <{number}> size={size_bytes}; \
             await {RECOVERY_MS} client={node}"
        ))
    }

    /// A node that sits out sends its client on, with no reply.
    pub fn wherever_it_is_taken(&mut self, client: u16, mut reply: String) -> String {
        let mut nodes = (1..=self.world().setup().nodes).cycle().take(30);
        while reply.is_empty() {
            let node = nodes.next().expect("some node takes the call");
            reply = self.run(&format!(
                "wait 25; connect client={client} node={node}; await {RECOVERY_MS} client={client}"
            ));
        }
        reply
    }

    /// Lets time pass until something holds.
    #[track_caller]
    pub fn until(&mut self, limit_ms: u64, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.world().now + Duration::from_millis(limit_ms);
        while !holds(self) {
            let world = self.world();
            assert!(
                world.now < deadline,
                "waited {limit_ms} ms for {what}\n{}",
                world.describe()
            );
            self.run("wait 25");
        }
    }

    /// Flips a byte of the newest copy of some text in a node's segments, and returns the file.
    #[track_caller]
    pub fn damage(&mut self, node: u16, text: &str) -> String {
        let disk = self.world().damaged_disk(NodeId(node));
        let (file, offset) = disk.find(text.as_bytes()).expect("the text is on the disk");
        disk.flip_byte(&file, offset);
        file
    }

    /// Flips one byte of one of a node's files.
    pub fn damage_at(&mut self, node: u16, file: &str, offset: u64) {
        self.world()
            .damaged_disk(NodeId(node))
            .flip_byte(file, offset);
    }

    /// All that a node has of a stream, once it can answer.
    #[track_caller]
    pub fn read_all(&mut self, node: u16, stream: &str) -> Vec<String> {
        let (mut from, mut all) = (0, Vec::new());
        loop {
            let reply = self.run(&format!(
                "read node={node} {stream} from={from}; await {RECOVERY_MS} client={node}"
            ));
            self.wherever_it_is_taken(node, reply);
            match self
                .world()
                .history
                .calls()
                .last()
                .unwrap()
                .reply
                .clone()
                .unwrap()
            {
                Reply::TrimmedTo(start) => from = start,
                Reply::Records(records, _) if !records.is_empty() => {
                    from += records.len() as u64;
                    all.extend(records.iter().map(|record| record.trim_end().to_owned()));
                }
                _ => return all,
            }
        }
    }

    fn finish(&mut self) {
        self.run("heal");
        let nodes = self.world().ids().map(|id| id.0);
        for node in nodes.clone() {
            if self.world().shard(NodeId(node)).is_none() {
                self.run(&format!("restart node={node}"));
            }
        }
        self.until(RECOVERY_MS, "every node to be whole", |this| {
            nodes.clone().map(|node| this.status(node)).all(|status| {
                status.repairing.is_none()
                    && status.disk_full.is_none()
                    && (status.comparisons.iter()).all(|(_, found)| *found == Comparison::Same)
            })
        });
        let calls = self.world().history.calls().iter();
        let kinds = calls
            .filter(|call| call.action.is_write())
            .map(|call| (call.name.clone(), matches!(call.action, Action::Put(_))));
        let names: BTreeSet<_> = kinds.collect();
        for node in nodes {
            self.run(&format!("put node={node} last {node}; await {RECOVERY_MS}"));
            for (name, is_key) in &names {
                match is_key {
                    true => drop(self.run(&format!("get node={node} {name}; await {RECOVERY_MS}"))),
                    false => drop(self.read_all(node, name)),
                }
            }
        }
    }
}
