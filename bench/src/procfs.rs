//! What the kernel says of processes and of this machine. A count that it does not give is zero.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

/// The unit of the times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

/// A process's threads, by id.
pub type Threads = BTreeMap<u32, ThreadTimes>;

/// How long a thread has run, and how long it has waited for a core.
#[derive(Clone, Copy, Debug, Default)]
pub struct ThreadTimes {
    pub ran: Duration,
    pub waited: Duration,
}

/// The time of all a machine's cores.
#[derive(Clone, Copy, Debug)]
pub struct Ticks {
    pub busy: u64,
    pub idle: u64,
}

pub fn threads(pid: u32) -> Threads {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter();
    let times = |task: fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("schedstat")).ok()?;
        let [ran, waited] = [0, 1].map(|place| Duration::from_nanos(number(&stat, place)));
        let thread = task.file_name().to_str()?.parse().ok()?;
        Some((thread, ThreadTimes { ran, waited }))
    };
    tasks.flatten().flatten().filter_map(times).collect()
}

pub fn host_ticks() -> Ticks {
    let stat = read("stat");
    let (user, nice, system, idle, iowait, irq, softirq, steal) = (1, 2, 3, 4, 5, 6, 7, 8);
    let sum = |places: &[usize]| places.iter().map(|&place| number(&stat, place)).sum();
    Ticks {
        busy: sum(&[user, nice, system, irq, softirq, steal]),
        idle: sum(&[idle, iowait]),
    }
}

/// The ticks that a hypervisor has kept from this machine.
pub fn stolen_ticks() -> u64 {
    number(&read("stat"), 8)
}

/// How often each of this process's threads has gone to sleep.
pub fn sleeps(threads: &Threads) -> BTreeMap<u32, u64> {
    let count = |thread| {
        field(
            &format!("self/task/{thread}/status"),
            "voluntary_ctxt_switches:",
        )
    };
    threads
        .keys()
        .map(|&thread| (thread, count(thread)))
        .collect()
}

pub fn cpu(pid: u32) -> Duration {
    let stat = read(&format!("{pid}/stat"));
    let fields = stat
        .rsplit_once(')')
        .map_or("", |(_, after_name)| after_name);
    Duration::from_secs_f64((number(fields, 11) + number(fields, 12)) as f64 / TICKS_PER_SECOND)
}

pub fn peak_rss_bytes(pid: u32) -> u64 {
    field(&format!("{pid}/status"), "VmHWM:") << 10
}

pub fn written_bytes(pid: u32) -> u64 {
    field(&format!("{pid}/io"), "write_bytes:")
}

/// Asks that the calling thread's sleeps end on time. As a rule they may end 50 us late, which would
/// count as latency.
pub fn sharpen_timers() {
    let thread = number(&read("thread-self/stat"), 0);
    let _ = fs::write(format!("/proc/{thread}/timerslack_ns"), "1");
}

fn read(path: &str) -> String {
    fs::read_to_string(format!("/proc/{path}")).unwrap_or_default()
}

fn field(path: &str, name: &str) -> u64 {
    let text = read(path);
    text.split_once(&format!("\n{name}"))
        .map_or(0, |(_, rest)| number(rest, 0))
}

fn number(text: &str, place: usize) -> u64 {
    let mut words = text.split_whitespace();
    words.nth(place).map_or(0, |word| word.parse().unwrap_or(0))
}
