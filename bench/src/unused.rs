//! Refusing flags that would have no effect.
//!
//! One that has an effect on any series is in use. One from the environment is never refused, since
//! it may have been set for another command.

use anyhow::{Result, ensure};

use crate::args::{Args, Command, Cores, WorkloadKind};
use crate::experiment::Series;
use crate::load::Ladder;
use crate::plan::Plan;
use crate::shape::NodeShape;
use crate::system::SystemKind::{Etcd, Nats, Relay, Rota};

/// `series` is all that `args` ask to be measured.
pub fn refuse(args: &Args, series: &[Series]) -> Result<()> {
    let any = |uses: fn(&Plan) -> bool| series.iter().any(|it| uses(&it.plan));
    let any_node =
        |has: fn(&NodeShape) -> bool| series.iter().flat_map(|it| &it.plan.shape.0).any(has);
    for flag in &args.typed {
        let (is_used, purpose) = match flag.as_str() {
            "json" | "html" | "hlog" | "charts" => (
                !matches!(args.command, Some(Command::Completions { .. })),
                "the commands that report",
            ),
            "duration" | "warm-up" | "repeats" | "data-dir" | "cores" if series.is_empty() => {
                (false, "the commands that measure")
            }
            "data-dir" => (any(|it| it.remote.is_none()), "a run without --addr"),
            "cores" => (
                args.common.cores == Cores::None || any(|it| it.placement.pins_nodes()),
                "the Rota nodes that a run starts, and paper pins them only on six cores or more",
            ),
            "tls-ca" | "token-file" => (any(|it| it.remote.is_some()), "the cluster at --addr"),
            "link-speed" => (
                any(|it| it.remote.is_some()),
                "the cluster at --addr, and --bandwidth imposes a rate on any other",
            ),
            "protocol" | "reads" | "shards" | "election-timeout" | "writers" => (
                any(|it| it.system == Rota),
                "rota, which --systems leaves out",
            ),
            "etcd" => (
                any(|it| it.system == Etcd),
                "etcd, which --systems leaves out",
            ),
            "nats" => (
                any(|it| it.system == Nats),
                "nats, which --systems leaves out",
            ),
            "clients" => (
                any(|it| it.system != Relay),
                "any system but the relay, which has one",
            ),
            "keys" => (
                any(|it| !it.appends() && it.system != Relay),
                "--workload put or ycsb, on any system but the relay",
            ),
            "read-share" | "conflict-rate" => (
                any(|it| it.workload == WorkloadKind::Ycsb),
                "--workload ycsb",
            ),
            "retain" => (
                any(|it| it.retain_bytes.is_some()),
                "--workload append or subscribe, on rota or the relay",
            ),
            "kill-after" => (any(|it| it.kill.is_some()), "a run with --kill"),
            "leader" => (any_node(|it| it.region.is_some()), "a run with --wan"),
            "wan" | "delay" => (any(|it| it.nodes() > 1), "a cluster of several nodes"),
            // Only paper can leave these three unused.
            "cpu-limit" => (
                any_node(|it| it.cpu_limit_cores.is_some()),
                "figures 9c, 9d and 10a",
            ),
            "bandwidth" => (
                any_node(|it| it.bandwidth_bytes_per_sec.is_some()),
                "figure 10b",
            ),
            "region-clients" => (
                series
                    .iter()
                    .any(|it| matches!(it.ladder, Ladder::Given(_))),
                "figures 9a, 9b, 10c and 10d",
            ),
            _ => continue,
        };
        ensure!(
            is_used,
            "--{flag} would have no effect, so leave it out; it is for {purpose}"
        );
    }
    Ok(())
}
