//! A node's data directory: `node.toml`, and a `shard-N` directory for each shard's log.
//!
//! `init` writes `node.toml.new` first and renames it last. So `node.toml` means that every shard
//! is formatted, and `node.toml.new` means that the shards beside it never took part in a cluster.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rota_storage::{DirectoryLock, LogConfig, SEGMENT_BYTES_DEFAULT, UringDisk};
use rota_wire::protocol::ClusterId;
use rota_wire::{ClusterSettings, Member, NodeId, ShardId};

use super::manifest::{self, Identity, Joined};

const MANIFEST: &str = "node.toml";
const UNFINISHED_MANIFEST: &str = "node.toml.new";
const SHARD_PREFIX: &str = "shard-";

/// What may be in a directory that counts as empty. `lock` is [`DirectoryLock`]'s file.
const HARMLESS: [&str; 3] = ["lost+found", "lock", UNFINISHED_MANIFEST];

/// Prepares `data_dir`, which must be new or empty, for one node of a cluster.
///
/// If it is interrupted, it can be run again.
pub(crate) fn init(data_dir: &Path, node: NodeId, settings: &ClusterSettings) -> Result<()> {
    let identity = Identity::founder(node, settings);
    create(data_dir, &identity, &mut |_, _, _| Ok(()))
}

/// The same for a member that has been added to a cluster with these `voters`.
pub(crate) fn join(
    data_dir: &Path,
    member: &Member,
    settings: &ClusterSettings,
    voters: &[Member],
) -> Result<()> {
    let joined = Joined {
        peer_address: member.peer_address.clone(),
        // Never a founder's 0, and within TOML's integers.
        incarnation: super::process::random_seed() >> 1 | 1,
        seniors: voters.iter().map(manifest::show_member).collect(),
    };
    let identity = Identity {
        node: member.id,
        settings: settings.clone(),
        joined: Some(joined),
    };
    create(data_dir, &identity, &mut |_, _, _| Ok(()))
}

/// Puts something in a shard's log, which has just been formatted.
type Fill<'a> = dyn FnMut(ShardId, &mut UringDisk, LogConfig) -> Result<()> + 'a;

pub(super) fn create(data_dir: &Path, identity: &Identity, fill: &mut Fill<'_>) -> Result<()> {
    identity.check()?;
    UringDisk::probe()?;
    create_durably(data_dir).with_context(|| format!("cannot create {data_dir:?}"))?;
    // The first look spares a refused directory any change, and names a better cause than the lock.
    leftovers(data_dir)?;
    let _lock = DirectoryLock::acquire(data_dir)?;
    let leftovers = leftovers(data_dir)?;
    prepare(data_dir, identity, &leftovers, fill)
        .with_context(|| format!("cannot prepare {data_dir:?}"))
}

/// The node and cluster that `data_dir` was prepared for, or `None` if it was not prepared.
pub(crate) fn describe(data_dir: &Path) -> Result<Option<(NodeId, ClusterSettings)>> {
    Ok(identify(data_dir)?.map(|identity| (identity.node, identity.settings)))
}

fn identify(data_dir: &Path) -> Result<Option<Identity>> {
    let path = data_dir.join(MANIFEST);
    let described = match fs::read_to_string(&path) {
        Ok(text) => manifest::decode(&text).map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    };
    described.with_context(|| format!("cannot use {path:?}"))
}

/// A prepared directory, locked for as long as this lives.
pub(super) struct DataDir {
    pub identity: Identity,
    path: PathBuf,
    _lock: DirectoryLock,
}

impl DataDir {
    pub fn open(path: &Path) -> Result<Self> {
        let Some(identity) = identify(path)? else {
            bail!(
                "{path:?} is not a prepared data directory; for a new node, run `rota init` or \
                 `rota join` first"
            );
        };
        let lock = DirectoryLock::acquire(path)?;
        for shard in (0..identity.settings.shards).map(ShardId) {
            let dir = shard_dir(path, shard);
            ensure!(
                dir.is_dir(),
                "{dir:?} is missing, and a node that has lost a log must not vote; put it back, \
                 or replace the node"
            );
        }
        Ok(Self {
            identity,
            path: path.to_owned(),
            _lock: lock,
        })
    }

    /// A shard's disk, with a ring for the calling thread, and the identity of the log on it.
    pub fn open_shard(&self, shard: ShardId) -> Result<(UringDisk, LogConfig)> {
        open_shard(&self.path, &self.identity, shard)
    }
}

fn shard_dir(data_dir: &Path, shard: ShardId) -> PathBuf {
    data_dir.join(format!("{SHARD_PREFIX}{shard}"))
}

fn open_shard(
    data_dir: &Path,
    identity: &Identity,
    shard: ShardId,
) -> Result<(UringDisk, LogConfig)> {
    let (dir, settings) = (shard_dir(data_dir, shard), &identity.settings);
    let config = LogConfig {
        cluster: ClusterId::of(&settings.name),
        node: identity.node,
        shard,
        segment_bytes: segment_bytes(data_dir, settings.shards),
        seed: super::process::random_seed(),
        label: dir.display().to_string(),
    };
    Ok((UringDisk::open(&dir)?, config))
}

/// A shard needs some ten segments beyond what it retains, so on a small file system they are smaller.
fn segment_bytes(data_dir: &Path, shards: u16) -> u64 {
    const SEGMENTS_MIN: u64 = 32;
    const SEGMENT_BYTES_MIN: u64 = 1 << 20;
    let space =
        rustix::fs::statvfs(data_dir).map_or(0, |fs| fs.f_blocks.saturating_mul(fs.f_frsize));
    match space / u64::from(shards) / SEGMENTS_MIN {
        0 => SEGMENT_BYTES_DEFAULT,
        share => (1 << share.ilog2()).clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_DEFAULT),
    }
}

/// The shard directories of an interrupted `init`. Anything else in the directory is an error.
fn leftovers(data_dir: &Path) -> Result<Vec<PathBuf>> {
    ensure!(
        !data_dir.join(MANIFEST).exists(),
        "{data_dir:?} is already prepared; start it with `rota serve`, or choose another --data-dir"
    );
    let interrupted = data_dir.join(UNFINISHED_MANIFEST).exists();
    let unreadable = || format!("cannot list {data_dir:?}");
    let mut leftovers = Vec::new();
    for entry in fs::read_dir(data_dir).with_context(unreadable)? {
        let entry = entry.with_context(unreadable)?;
        let name = entry.file_name();
        let name = name.to_string_lossy();
        let number = name.strip_prefix(SHARD_PREFIX);
        if interrupted && number.is_some_and(|number| number.parse::<u16>().is_ok()) {
            leftovers.push(entry.path());
        } else if !HARMLESS.contains(&&*name) {
            bail!("{data_dir:?} already holds {name:?}; give --data-dir a new or empty directory");
        }
    }
    Ok(leftovers)
}

fn prepare(
    data_dir: &Path,
    identity: &Identity,
    leftovers: &[PathBuf],
    fill: &mut Fill<'_>,
) -> Result<()> {
    leftovers.iter().try_for_each(fs::remove_dir_all)?;
    let unfinished = data_dir.join(UNFINISHED_MANIFEST);
    let mut file = File::create(&unfinished)?;
    file.write_all(manifest::encode(identity)?.as_bytes())?;
    file.sync_all()?;
    sync_dir(data_dir)?;

    for shard in (0..identity.settings.shards).map(ShardId) {
        fs::create_dir(shard_dir(data_dir, shard))?;
        let (mut disk, config) = open_shard(data_dir, identity, shard)?;
        rota_storage::format(&mut disk, &config)?;
        fill(shard, &mut disk, config)?;
    }
    sync_dir(data_dir)?;

    fs::rename(unfinished, data_dir.join(MANIFEST))?;
    Ok(sync_dir(data_dir)?)
}

/// Creates a directory and its missing ancestors, so that they outlast a power cut.
fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing: Vec<_> = dir.ancestors().take_while(|dir| !dir.exists()).collect();
    fs::create_dir_all(&dir)?;
    let mut parents = missing.into_iter().filter_map(Path::parent);
    parents.try_for_each(sync_dir)
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::test_settings;

    fn init_blue(dir: &Path, shards: u16) -> Result<()> {
        init(dir, NodeId(2), &test_settings("blue", shards))
    }

    #[track_caller]
    fn assert_refused<T>(result: Result<T>, reason: &str) {
        let error = format!("{:#}", result.err().expect("it was not refused"));
        assert!(error.contains(reason), "{error}");
    }

    #[test]
    fn a_directory_is_prepared_once_and_served_by_one_process() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("a/b");
        init_blue(&dir, 1).unwrap();
        let described = describe(&dir).unwrap();
        assert_eq!(described, Some((NodeId(2), test_settings("blue", 1))));

        let _served = DataDir::open(&dir).unwrap();
        assert_refused(init_blue(&dir, 1), "already prepared");
        assert_refused(DataDir::open(&dir), "in use by process");
    }

    #[test]
    fn a_refusal_creates_nothing() {
        let root = tempfile::tempdir().unwrap();
        let absent = root.path().join("absent");
        assert_refused(DataDir::open(&absent), "rota init");
        assert_refused(DataDir::open(root.path()), "rota init");
        let stranger = init(&absent, NodeId(4), &test_settings("blue", 1));
        assert_refused(
            stranger,
            "--id 4 is not in --peers, which lists nodes 1, 2, 3",
        );
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
    }

    #[test]
    fn only_lost_and_found_may_be_there_already() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("lost+found")).unwrap();
        fs::write(dir.path().join("notes.txt"), "mine").unwrap();
        assert_refused(init_blue(dir.path(), 1), "notes.txt");
        fs::remove_file(dir.path().join("notes.txt")).unwrap();
        init_blue(dir.path(), 1).unwrap();
    }

    #[test]
    fn an_interrupted_init_can_be_run_again() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        fs::write(dir.join(UNFINISHED_MANIFEST), "form").unwrap();
        for shard in ["shard-0", "shard-1"] {
            fs::create_dir(dir.join(shard)).unwrap();
            fs::write(dir.join(shard).join("torn"), "").unwrap();
        }
        assert_refused(DataDir::open(dir), "rota init");

        init_blue(dir, 1).unwrap();
        DataDir::open(dir).unwrap();
        assert!(!dir.join("shard-0/torn").exists() && !dir.join("shard-1").exists());
    }

    #[test]
    fn logs_without_their_manifest_are_never_formatted() {
        let dir = tempfile::tempdir().unwrap();
        init_blue(dir.path(), 1).unwrap();
        fs::remove_file(dir.path().join(MANIFEST)).unwrap();
        assert_refused(init_blue(dir.path(), 1), "shard-0");
    }

    #[test]
    fn a_missing_shard_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        init_blue(dir.path(), 2).unwrap();
        fs::remove_dir_all(dir.path().join("shard-1")).unwrap();
        assert_refused(DataDir::open(dir.path()), "shard-1\" is missing");
    }
}
