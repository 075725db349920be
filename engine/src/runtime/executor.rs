//! The thread of one core, which recovers, serves and seals its shards.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use core_affinity::CoreId;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use rota_wire::ShardId;

use super::host::Host;
use super::node::{Event, Node};
use super::{driver, reactor};

/// glommio locks this much memory for file buffers, out of a small allowance that all of a user's
/// processes share. The logs have rings of their own, so the least will do.
const IO_MEMORY_BYTES: usize = 64 << 10;

/// Every task gives way by itself, so glommio's timer for that would only wake an idle thread.
const PREEMPTION_INTERVAL: Duration = Duration::from_secs(10);

/// Runs `shards` on the calling thread until the node stops.
pub(super) fn run(node: &Arc<Node>, core: Option<usize>, shards: &[ShardId]) -> Result<()> {
    if let Some(id) = core {
        ensure!(
            core_affinity::set_for_current(CoreId { id }),
            "cannot pin a thread to core {id}; choose other --cores, or `--cores none`"
        );
    }
    let executor = make_executor()?;
    let mut hosts = Vec::new();
    for &shard in shards.iter().take_while(|_| !node.is_stopping()) {
        let host = Host::recover(node, shard);
        hosts.push(host.with_context(|| format!("cannot recover shard {shard}"))?);
    }
    node.report(Event::Recovered);

    let hosts = executor.run(reactor::run(async {
        let spawn = |host| reactor::spawn(serve(host));
        let tasks: Vec<_> = hosts.into_iter().map(spawn).collect();
        let mut hosts = Vec::new();
        for task in tasks {
            hosts.extend(task.await);
        }
        hosts
    }));

    // Every socket is closed by now, so no peer waits on this disk to learn that the node has gone.
    for mut host in hosts {
        let sealed = host.seal();
        node.report_failure(sealed.with_context(|| format!("cannot seal shard {}", host.id)));
    }
    Ok(())
}

pub(super) fn make_executor() -> Result<LocalExecutor> {
    reactor::install().context(
        "cannot make an executor's epoll and timer; raise the limit on open files (`ulimit -n`)",
    )?;
    // The thread is pinned already. glommio's own pinning needs `/sys`, which a container may lack.
    let builder = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(IO_MEMORY_BYTES)
        .preempt_timer(PREEMPTION_INTERVAL);
    builder.make().map_err(|error| {
        anyhow!(
            "cannot make an executor's io_uring rings: {error}; raise the limits on locked memory \
             (`ulimit -l`) and open files (`ulimit -n`), or name fewer --cores"
        )
    })
}

async fn serve(host: Host) -> Option<Host> {
    let (node, shard) = (Arc::clone(&host.node), host.id);
    driver::run(host).await.unwrap_or_else(|error| {
        let error = error.context(format!("cannot start shard {shard}"));
        node.report(Event::Failed(error));
        None
    })
}
