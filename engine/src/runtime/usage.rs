//! What a shard has spent, and what the kernel says of the thread and the machine around it.

use std::cell::RefCell;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use rota_wire::{HostUsage, ShardId, Usage};

use super::process;
use super::shaping::Link;
use crate::meter;

/// A flood of status requests reads the kernel's files no more often than this.
const REFRESH_INTERVAL: Duration = Duration::from_millis(10);

/// The unit of the times in `/proc`.
const TICK: Duration = Duration::from_millis(10);

/// One shard's counts.
#[derive(Default)]
pub(super) struct Counters {
    pub turns: u64,
    pub client_batches: u64,
    disk_requests: u64,
    disk_in_flight: u32,
    disk_changed_at: Option<Instant>,
    disk_wait: Duration,
    disk_busy: Duration,
}

impl Counters {
    pub fn disk_submitted(&mut self) {
        self.advance_disk();
        self.disk_in_flight += 1;
    }

    pub fn disk_completed(&mut self) {
        self.advance_disk();
        self.disk_in_flight = self.disk_in_flight.saturating_sub(1);
        self.disk_requests += 1;
    }

    fn advance_disk(&mut self) {
        let now = Instant::now();
        let since = self.disk_changed_at.replace(now).unwrap_or(now);
        self.disk_wait += (now - since) * self.disk_in_flight;
        self.disk_busy += (now - since) * self.disk_in_flight.min(1);
    }

    /// Called on the shard's own thread.
    pub fn usage(&mut self, shard: ShardId, link: &Link) -> Box<Usage> {
        self.advance_disk();
        let mut usage = Box::new(surroundings());
        usage.at = process::since_boot();
        usage.stages = meter::stages(shard);
        (usage.turns, usage.client_batches) = (self.turns, self.client_batches);
        usage.disk_requests = self.disk_requests;
        (usage.disk_wait, usage.disk_busy) = (self.disk_wait, self.disk_busy);
        usage.executor.cpu = meter::thread_cpu();
        (usage.executor.samples, usage.executor.accounting_cpu) = meter::effort();
        usage.host.link_bytes_per_second = link.shape.bytes_per_second;
        usage
    }
}

/// The fields that come from files.
fn surroundings() -> Usage {
    thread_local! {
        static LATEST: RefCell<Option<(Instant, Usage)>> = const { RefCell::new(None) };
    }
    LATEST.with_borrow_mut(|latest| {
        latest.take_if(|(at, _)| at.elapsed() > REFRESH_INTERVAL);
        let (_, usage) = latest.get_or_insert_with(|| (Instant::now(), read_surroundings()));
        usage.clone()
    })
}

fn read_surroundings() -> Usage {
    let mut usage = Usage::default();
    let stat = read("/proc/thread-self/stat");
    usage.executor.thread = number(&stat, 0) as u32;
    let after_name = stat.rsplit_once(')').map_or("", |(_, rest)| rest);
    usage.executor.kernel_cpu = TICK.mul_f64(number(after_name, 12) as f64);
    let waited_ns = number(&read("/proc/thread-self/schedstat"), 1);
    usage.executor.waited_for_core = Duration::from_nanos(waited_ns);
    usage.host = host();
    usage
}

fn host() -> HostUsage {
    let mut host = HostUsage::default();
    let io = read("/proc/self/io");
    let written = io.lines().find(|line| line.starts_with("write_bytes:"));
    host.written_bytes = number(written.unwrap_or_default(), 1);
    let stat = read("/proc/stat");
    let ticks = |places: &[usize]| places.iter().map(|&place| number(&stat, place)).sum();
    (host.busy_ticks, host.idle_ticks) = (ticks(&[1, 2, 3, 6, 7, 8]), ticks(&[4, 5]));
    let groups = read("/proc/self/cgroup");
    host.cpu_limit_millicores = cpu_limit_millicores(&groups, Path::new("/sys/fs/cgroup"));
    host
}

/// The lowest quota of the process's cgroups and their ancestors, under either version.
fn cpu_limit_millicores(groups: &str, root: &Path) -> Option<u64> {
    let quota_of = |group: &Path| {
        let v1 = |file| read(root.join("cpu").join(group).join(file));
        let v1 = || v1("cpu.cfs_quota_us") + " " + &v1("cpu.cfs_period_us");
        let text = fs::read_to_string(root.join(group).join("cpu.max")).unwrap_or_else(|_| v1());
        let millicores = number(&text, 0).saturating_mul(1000);
        (millicores.checked_div(number(&text, 1))).filter(|limit| *limit > 0)
    };
    let governing = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let governs = controllers
            .split(',')
            .any(|name| ["", "cpu"].contains(&name));
        governs.then_some(Path::new(path))
    });
    let ancestors = governing.flat_map(Path::ancestors);
    ancestors.filter_map(quota_of).min()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The word at `place` as a number, or else zero.
fn number(text: &str, place: usize) -> u64 {
    let word = text.split_whitespace().nth(place);
    word.and_then(|word| word.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_quota_on_the_way_to_the_root_counts() {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("pod/cpu.max", "50000 100000\n"),
            ("pod/node/cpu.max", "max 100000\n"),
            ("cpu/old/cpu.cfs_quota_us", "2000\n"),
            ("cpu/old/cpu.cfs_period_us", "20000\n"),
            ("cpu/cpu.cfs_quota_us", "-1\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let limit = |groups| cpu_limit_millicores(groups, root.path());
        assert_eq!(limit("0::/pod/node\n"), Some(500));
        assert_eq!(limit("2:memory:/pod\n1:cpu,cpuacct:/old\n0::/"), Some(100));
        assert_eq!(limit("2:memory:/pod\n1:cpu:/\n0::/"), None);
    }
}
