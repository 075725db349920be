//! What a node sets, and measures, for its whole process.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};
use std::{fs, panic, process};

use anyhow::{Result, ensure};
use rota_wire::ClusterSettings;
use rota_wire::limits::NODES_MAX;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

/// Makes a panic on any thread end the process, as it does in a release build. A node with one
/// shard dead would look alive to its operator.
pub(super) fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::abort();
    }));
}

/// Raises the limit on open descriptors as far as is allowed, and returns it.
pub(super) fn raise_descriptor_limit() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: maximum,
        maximum,
    };
    let limit = setrlimit(Resource::Nofile, raised).map_or(current, |()| maximum);
    limit.map_or(usize::MAX, |limit| limit as usize)
}

/// How many of `limit` descriptors are left for the ports, once the shards have all that they can
/// need. A log that cannot open a file ends the node, so clients must never take the last ones.
pub(super) fn spare_descriptors(
    limit: usize,
    settings: &ClusterSettings,
    executors: usize,
) -> Result<usize> {
    const FOR_PROCESS: usize = 36;
    const FOR_EXECUTOR: usize = 8;
    // The files that a disk keeps open, those that only its requests in flight still hold, and the
    // shard's directory, ring and eventfds.
    const FOR_SHARD: usize = 24 + 32 + 8;
    const SPARE_MIN: usize = 64;
    // The peer port admits two connections for each member, and the dialler makes one more.
    let for_shard = FOR_SHARD + 3 * NODES_MAX;
    let reserved =
        FOR_PROCESS + executors * FOR_EXECUTOR + usize::from(settings.shards) * for_shard;
    let needed = reserved + SPARE_MIN;
    ensure!(
        limit >= needed,
        "this node needs at least {needed} open files, and the limit is {limit}; raise it \
         (`ulimit -n`)"
    );
    Ok(limit - reserved)
}

/// A program that embeds a node may have restored SIGPIPE, and its logs may go to a pipe.
#[allow(unsafe_code)]
pub(super) fn ignore_broken_pipes() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
}

/// Keeps freed frames' memory for the next frames. Left alone, glibc hands it back to the kernel,
/// and every page of the next frame costs a fault.
#[allow(unsafe_code)]
pub(super) fn keep_freed_memory() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in [
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
    ] {
        // SAFETY: `mallopt` takes two integers, and locks the allocator itself.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}

/// A number from the kernel's randomness, different at each call.
pub(super) fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}

/// The processor time of all threads, user and kernel.
pub(super) fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    Duration::try_from(time).unwrap_or_default()
}

/// The most memory that has been resident. `getrusage` would also count the parent's, from before
/// the `exec`.
pub(super) fn peak_rss_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}

/// A monotonic clock that, unlike `Instant`, runs while the machine is suspended. A lease holder that
/// slept must find its lease over.
pub(super) fn since_boot() -> Duration {
    let time = clock_gettime(ClockId::Boottime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The wall clock, or zero if it is set before 1970.
pub(super) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
