//! A quota of processor time for one process, under either version of cgroups.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

/// A throttled node is silent for the rest of a period, so the period is short. The kernel's least
/// quota sets its floor.
const PERIOD_US_MIN: f64 = 10_000.0;
const QUOTA_US_MIN: f64 = 1000.0;

const ADVICE: &str = "cannot impose --cpu-limit; run as root, or with cgroup v2 under \
                      `systemd-run --user --scope -p Delegate=yes`";

/// A group with a quota. Dropping it removes it, once its process has ended.
#[derive(Debug)]
pub struct Cgroup(PathBuf);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    V1,
    V2,
}

impl Cgroup {
    pub fn new(cores: f64) -> Result<Self> {
        let make = || {
            let mounts = fs::read_to_string("/proc/self/mountinfo")?;
            let (version, parent) = find_parent(&mounts, &fs::read_to_string("/proc/self/cgroup")?)
                .ok_or_else(|| anyhow!("no cgroup of this process has the cpu controller"))?;
            Self::create(version, &parent, cores)
                .with_context(|| format!("cannot make a cgroup in {parent:?}"))
        };
        make().context(ADVICE)
    }

    fn create(version: Version, parent: &Path, cores: f64) -> io::Result<Self> {
        let name = format!("rota-bench-{:016x}", fastrand::u64(..));
        fs::create_dir(parent.join(&name))?;
        let group = Self(parent.join(name));
        let period_us = PERIOD_US_MIN.max(QUOTA_US_MIN / cores).ceil();
        let quota_us = (period_us * cores).round();
        let set = |file, value: String| fs::write(group.0.join(file), value);
        match version {
            Version::V1 => {
                set("cpu.cfs_period_us", period_us.to_string())?;
                set("cpu.cfs_quota_us", quota_us.to_string())?;
            }
            Version::V2 => set("cpu.max", format!("{quota_us} {period_us}"))?,
        }
        Ok(group)
    }

    /// Moves a process in, with all its threads.
    pub fn admit(&self, pid: u32) -> Result<()> {
        fs::write(self.0.join("cgroup.procs"), pid.to_string())
            .with_context(|| format!("cannot move process {pid} into {:?}", self.0))
            .context(ADVICE)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

/// Where a new group gets the cpu controller: in v1, under this process's own. In v2 a group that
/// has processes passes no controller on, so it is under the nearest ancestor that does.
fn find_parent(mounts: &str, groups: &str) -> Option<(Version, PathBuf)> {
    let has_cpu = |names: &str| names.split([',', ' ', '\n']).any(|name| name == "cpu");
    let own = |wanted: &dyn Fn(&str) -> bool| {
        groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            wanted(controllers).then_some(Path::new(path))
        })
    };
    mounts.lines().find_map(|line| {
        let (mount, file_system) = line.split_once(" - ")?;
        let mut fields = mount.split(' ').skip(3);
        let (root, point) = (fields.next()?, Path::new(fields.next()?));
        let dir = |own: &Path| Some(point.join(own.strip_prefix(root).ok()?));
        match file_system.split(' ').next()? {
            "cgroup" if has_cpu(file_system) => Some((Version::V1, dir(own(&has_cpu)?)?)),
            "cgroup2" => {
                let passes_cpu = |dir: &&Path| {
                    fs::read_to_string(dir.join("cgroup.subtree_control"))
                        .is_ok_and(|names| has_cpu(&names))
                };
                let dir = dir(own(&str::is_empty)?)?;
                Some((Version::V2, dir.ancestors().find(passes_cpu)?.to_owned()))
            }
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn v1_nests_in_the_own_group_of_the_cpu_hierarchy() {
        let mounts = "1 0 0:1 / /cg/set rw - cgroup cgroup rw,cpuset\n\
                      2 0 0:2 /box /cg/cpu rw shared:1 - cgroup cgroup rw,cpu,cpuacct\n";
        let found = find_parent(mounts, "3:cpuset:/other\n2:cpu,cpuacct:/box/job\n");
        assert_eq!(found, Some((Version::V1, "/cg/cpu/job".into())));
        assert_eq!(find_parent(mounts, "3:cpuset:/other\n"), None);
    }

    #[test]
    fn v2_takes_the_nearest_ancestor_that_passes_cpu_on() {
        let root = tempfile::tempdir().unwrap();
        let mounts = format!("1 0 0:1 / {} rw - cgroup2 none rw", root.path().display());
        let slice = root.path().join("slice");
        fs::create_dir_all(slice.join("scope")).unwrap();
        fs::write(slice.join("cgroup.subtree_control"), "cpuset io\n").unwrap();
        assert_eq!(find_parent(&mounts, "0::/slice/scope\n"), None);
        fs::write(slice.join("cgroup.subtree_control"), "cpuset cpu\n").unwrap();
        let found = find_parent(&mounts, "0::/slice/scope\n");
        assert_eq!(found, Some((Version::V2, slice.clone())));

        for (cores, expected) in [(1.5, "15000 10000"), (0.02, "1000 50000")] {
            let group = Cgroup::create(Version::V2, &slice, cores).unwrap();
            assert_eq!(
                fs::read_to_string(group.0.join("cpu.max")).unwrap(),
                expected
            );
        }
    }
}
