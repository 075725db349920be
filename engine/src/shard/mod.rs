//! One replica of one shard. It does no I/O, reads no clock to act on, and never waits.
//!
//! The caller hands in whatever has arrived (`handle_*`), calls [`Shard::step`] once, and takes out
//! what to send and what to write (`poll_*`). The more that arrives between two steps, the larger the
//! slots and the group commits, so batching follows the load by itself. The server and the simulator
//! drive the same code.
//!
//! | to follow | start at |
//! | --- | --- |
//! | a start | [`Shard::recover_with`], and `recovery` |
//! | a peer's message | `peers.rs` |
//! | a client's request | `clients.rs`, and then `writes.rs`, `reads.rs` or `gateway` |
//! | a step | `step.rs`, and then `serving.rs` |
//! | a change of members | `epochs.rs` |
//! | a stop | `stopping.rs` |

mod agreement;
mod answer;
mod applier;
mod archive;
mod barrier;
mod catch_up;
mod clients;
mod clock;
mod early;
mod epochs;
mod errand;
mod gateway;
mod gauge;
mod heartbeat;
mod hope;
mod interface;
mod journal;
mod links;
mod offline;
mod parts;
mod peers;
mod readiness;
mod reads;
mod record;
mod recovery;
mod route;
mod serving;
mod slot_index;
mod snapshot;
mod space;
mod status;
mod step;
mod stopping;
mod throttle;
mod transfer;
mod upkeep;
mod writes;

use std::time::Duration;

use rota_storage::{IoCompletion, IoRequest, Recovery};
use rota_wire::NodeId;
use rota_wire::protocol::{LaneId, Slot};

use self::agreement::Agreement;
use self::applier::Applier;
use self::archive::Archive;
use self::barrier::Barriers;
use self::catch_up::CatchUp;
use self::clock::Clocks;
use self::early::EarlyReplies;
use self::gateway::Gateway;
pub(crate) use self::gateway::{Caller, Done, Job};
pub use self::interface::{ClientId, Now, Output, ShardConfig, ShardError};
use self::journal::Journal;
use self::links::Links;
pub(crate) use self::offline::{Contents, Import};
use self::readiness::KeepingUp;
use self::reads::Reads;
use self::recovery::Rebuilt;
pub use self::snapshot::snapshot_hashes;
use self::space::Space;
use self::transfer::{Exports, Transfers};
use self::upkeep::Upkeep;
use self::writes::Writes;
pub use crate::consensus::Tuning;
use crate::consensus::{Effect, Group, LaneState, Lanes, Optimisation};
use crate::state::{Blank, StateMachine, Store};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Running,
    /// It takes no part, and writes its last checkpoint.
    Stopping,
    Sealed,
}

/// Makes one more optimisation for a node's lanes.
pub type MakeOptimisation = fn(NodeId) -> Box<dyn Optimisation>;

/// One replica of one shard.
pub struct Shard {
    config: ShardConfig,
    group: Group,
    lanes: Lanes,
    journal: Journal,
    applier: Applier,
    archive: Archive,
    links: Links,
    writes: Writes,
    reads: Reads,
    gateway: Gateway,
    barriers: Barriers,
    early: Option<EarlyReplies>,
    catch_up: CatchUp,
    transfers: Transfers,
    exports: Exports,
    upkeep: Upkeep,
    space: Space,
    agreement: Agreement,
    clocks: Clocks,
    heartbeat_due: Duration,
    /// When it last had anything to do for a client.
    active: Duration,
    keeping_up: KeepingUp,
    /// When these lanes started, and until when they wait for peers once they have ended.
    started: Duration,
    linger_until: Duration,
    leaving_since: Option<Duration>,
    /// That of this node's last change of members.
    motion_nonce: u64,
    optimisation: Option<MakeOptimisation>,
    rng: fastrand::Rng,
    phase: Phase,
    /// Whether the last step left something that can be done at once.
    unfinished: bool,
    hopeless_since: Option<Duration>,
    snapshots_installed: u64,
    /// Kept for its allocation.
    effects: Vec<Effect>,
}

impl Shard {
    /// Rebuilds a replica of the built-in streams and keys from its log.
    pub fn recover(
        config: ShardConfig,
        recovery: Recovery<'_>,
        now: Now,
    ) -> Result<Self, ShardError> {
        let blank = Store::blank(config.seed, config.settings.memory_bytes_max);
        Self::recover_with(config, recovery, now, blank, None)
    }

    /// Rebuilds a replica from its directory, into a `blank` state. Its core is given one more `optimisation`, if it
    /// refines Paxos.
    pub fn recover_with(
        config: ShardConfig,
        recovery: Recovery<'_>,
        now: Now,
        blank: Blank,
        optimisation: Option<MakeOptimisation>,
    ) -> Result<Self, ShardError> {
        let tuning = config.tuning;
        let (rebuilt, log) = recovery::recover(&config, recovery, blank)?;
        let Rebuilt {
            mut lanes,
            index,
            applier,
            archive,
            history,
            scrubbed,
            promises,
            cut_off,
            ..
        } = rebuilt;
        let group = epochs::group_of(config.node, &applier.members.now);
        optimisation
            .iter()
            .for_each(|make| lanes.add(make(config.node)));
        let mut rng = fastrand::Rng::with_seed(config.seed);
        lanes.start(now.monotonic, rng.u64(..));
        Ok(Self {
            journal: Journal::new(
                log,
                index,
                promises,
                cut_off,
                (applier.epoch(), &lanes),
                group.me,
                tuning,
            ),
            agreement: Agreement::new(applier.hash()),
            links: Links::new(group.me, &applier.members.now),
            applier,
            archive,
            writes: Writes::new(&group, tuning),
            reads: Reads::new(&tuning),
            barriers: Barriers::new(config.settings.reads, &group, rng.u64(..)),
            early: EarlyReplies::new(&lanes, rng.u64(..)),
            catch_up: CatchUp::new(&lanes, tuning),
            heartbeat_due: now.monotonic,
            transfers: Transfers::new(rng.u64(..)),
            upkeep: Upkeep::new(now.monotonic, history, scrubbed, rng.u64(..)),
            gateway: Gateway::new(config.shard, rng.u64(..)),
            exports: Exports::default(),
            active: now.monotonic,
            keeping_up: KeepingUp::default(),
            started: now.monotonic,
            linger_until: Duration::ZERO,
            leaving_since: None,
            motion_nonce: rng.u64(..),
            optimisation,
            rng,
            space: Space::default(),
            clocks: Clocks::default(),
            phase: Phase::Running,
            unfinished: false,
            hopeless_since: None,
            snapshots_installed: 0,
            effects: Vec::new(),
            lanes,
            group,
            config,
        })
    }

    /// Whether this shard has found its disk full.
    pub fn is_disk_full(&self) -> bool {
        self.journal.log.full().is_some()
    }

    /// Says whether another shard of this node has. That one has given up its reserve, and this one must
    /// not fill the space.
    pub fn set_neighbour_full(&mut self, full: bool) {
        self.space.neighbour_full = full;
    }

    /// The disk has completed a request from [`Self::poll_io`].
    pub fn handle_io(&mut self, completion: IoCompletion) -> Result<(), ShardError> {
        Ok(self.journal.log.handle_io(completion)?)
    }

    /// Stands for election in `lane`. If `forced`, even against a leader that the others still hear.
    pub fn campaign(&mut self, now: Now, lane: LaneId, forced: bool) {
        self.lanes.campaign(now.monotonic, lane, forced);
    }

    /// The next thing to send.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.links.poll(self.lanes.horizon())
    }

    /// The next thing for the disk to do.
    pub fn poll_io(&mut self) -> Option<IoRequest> {
        self.journal.log.poll_io()
    }

    /// Each lane's term, role and recent entries.
    pub fn lanes(&self) -> impl ExactSizeIterator<Item = LaneState<'_>> {
        self.lanes.ids().map(|lane| self.lanes.state(lane))
    }

    /// The state, as of the frontier.
    pub fn machine(&self) -> &dyn StateMachine {
        self.applier.machine()
    }

    /// The first slot that is not applied.
    pub fn frontier(&self) -> Slot {
        self.lanes.frontier()
    }
}
