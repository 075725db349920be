//! What the kernel says of processes and of this machine. A count that it does not give is zero.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The unit of the times in `/proc/PID/stat`.
const TICKS_PER_SECOND: f64 = 100.0;

/// How long each of a process's threads has run, and how long it has waited for a core.
pub type Threads = BTreeMap<u32, (Duration, Duration)>;

/// The ticks in which a machine's cores were busy, and idle.
pub type Ticks = (u64, u64);

pub fn threads(pid: u32) -> Threads {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).into_iter();
    let times = |task: fs::DirEntry| {
        let stat = fs::read_to_string(task.path().join("schedstat")).ok()?;
        let time = |place| Duration::from_nanos(number(&stat, place));
        Some((task.file_name().to_str()?.parse().ok()?, (time(0), time(1))))
    };
    tasks.flatten().flatten().filter_map(times).collect()
}

pub fn host_ticks() -> Ticks {
    let stat = read("stat");
    let (user, nice, system, idle, iowait, irq, softirq, steal) = (1, 2, 3, 4, 5, 6, 7, 8);
    let sum = |places: &[usize]| places.iter().map(|&place| number(&stat, place)).sum();
    (
        sum(&[user, nice, system, irq, softirq, steal]),
        sum(&[idle, iowait]),
    )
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

pub fn own_cpu() -> Duration {
    clock(ClockId::ProcessCPUTime)
}

/// Spends this much of the calling thread's processor time.
pub fn spin(cost: Duration) {
    if !cost.is_zero() {
        let until = clock(ClockId::ThreadCPUTime) + cost;
        while clock(ClockId::ThreadCPUTime) < until {}
    }
}

/// Asks that the calling thread's sleeps end on time. As a rule they may end 50 us late, which would
/// count as latency.
pub fn sharpen_timers() {
    let _ = fs::write(
        format!(
            "/proc/{}/timerslack_ns",
            number(&read("thread-self/stat"), 0)
        ),
        "1",
    );
}

fn clock(id: ClockId) -> Duration {
    Duration::try_from(clock_gettime(id)).unwrap_or_default()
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
