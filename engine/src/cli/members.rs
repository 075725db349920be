//! `rota member` and `rota join`.
//!
//! A change goes through the first shard's log, and the other shards follow that one by themselves. So these commands
//! only check, propose and wait, and one that is interrupted can be run again.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use rota_wire::protocol::{MemberChange, Motion};
use rota_wire::{Client, ErrorKind, Membership, NodeId, ShardId, ShardStatus};
use serde_json::{Value, json};

use super::address::parse_peer_address;
use super::connect::{ClientArgs, OutcomeUnknown};
use super::output;
use super::status::Reports;
use crate::runtime;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Member {
    /// Let a new node join; it votes once it has caught up
    Add {
        /// An id that the cluster has never had
        #[arg(long, value_name = "N")]
        id: u16,
        /// The new node's peer port
        #[arg(long, value_name = "HOST:PORT", value_parser = parse_peer_address)]
        peer: String,
        #[command(flatten)]
        client: ClientArgs,
    },
    /// Take a node out of the cluster for good, whether it runs or not
    Remove {
        /// The node
        #[arg(value_name = "N")]
        id: u16,
        #[command(flatten)]
        client: ClientArgs,
    },
    /// Show the nodes, and the ids that have been used
    List {
        #[command(flatten)]
        client: ClientArgs,
    },
}

#[derive(Debug, clap::Args)]
pub(super) struct Join {
    /// Where the node keeps its data: a new or empty directory
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The id that `rota member add` was given
    #[arg(long, value_name = "N")]
    id: u16,
    #[command(flatten)]
    client: ClientArgs,
}

impl Member {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add { id, peer, client } => {
                add(&client, rota_wire::Member::new(NodeId(id), peer))
                    .with_context(|| format!("cannot add node {id}"))?;
                let words = format!(
                    "node {id} may join; on its machine, run `rota join --data-dir DIR --id {id}` \
                     and then `rota serve`"
                );
                client.print(json!({ "added": id }), words)
            }
            Self::Remove { id, client } => {
                remove(&client, NodeId(id)).with_context(|| format!("cannot remove node {id}"))?;
                let words = format!("node {id} has been removed, and may be stopped");
                client.print(json!({ "removed": id }), words)
            }
            Self::List { client } => list(&client),
        }
    }
}

/// Each shard's members, unless no node answers for one.
fn memberships(reports: &Reports) -> Result<Vec<&Membership>, String> {
    let latest = |shard| {
        reports
            .membership(shard)
            .ok_or_else(|| format!("no node answers for shard {shard}"))
    };
    reports.shards().map(latest).collect()
}

/// Waits until every shard has been through the last change, whatever that has made of `except`.
fn settled(client: &Client, args: &ClientArgs, except: NodeId) -> Result<Reports> {
    client
        .probe(ShardId(0))
        .wait()
        .context("the cluster takes no writes")?;
    Reports::wait_for(client, args.timeout, |reports| {
        let others = |membership: &Membership| {
            let members = membership.members().filter(|member| member.id != except);
            Vec::from_iter(members.map(|member| (member.id, membership.is_voter(member.id))))
        };
        let all = memberships(reports)?;
        let behind = all
            .iter()
            .position(|membership| others(membership) != others(all[0]));
        behind.map_or(Ok(()), |shard| {
            Err(format!(
                "shard {shard} is still going through the last change, and there is one at a time"
            ))
        })
    })
}

fn propose(client: &Client, membership: &Membership, change: MemberChange) -> Result<()> {
    membership
        .changed(&change)
        .map_err(|reason| anyhow!(reason))?;
    let motion = Motion {
        change,
        after_changes: Some(membership.changes),
    };
    client
        .move_members(motion)
        .wait()
        .map_err(|error| match error.kind() {
            ErrorKind::Denied => error.into(),
            _ => unfinished(error.into()),
        })
}

fn unfinished(error: anyhow::Error) -> anyhow::Error {
    OutcomeUnknown(format!(
        "{error:#}; the change may yet take effect, so run this again to find out"
    ))
    .into()
}

fn add(args: &ClientArgs, member: rota_wire::Member) -> Result<()> {
    let (client, id) = (args.connect()?, member.id);
    let reports = settled(&client, args, id)?;
    let membership = reports.membership(ShardId(0)).expect("it has settled");
    if membership.joining.as_ref() != Some(&member) {
        propose(&client, membership, MemberChange::Add(member.clone()))?;
    }
    let has_it = |membership: &&Membership| membership.members().any(|known| *known == member);
    let everywhere = |reports: &Reports| match memberships(reports)?
        .iter()
        .position(|membership| !has_it(membership))
    {
        Some(shard) => Err(format!("shard {shard} does not have it")),
        None => Ok(()),
    };
    Reports::wait_for(&client, args.timeout, everywhere)
        .map(drop)
        .map_err(unfinished)
}

fn remove(args: &ClientArgs, id: NodeId) -> Result<()> {
    let client = args.connect()?;
    let reports = settled(&client, args, id)?;
    // Whether a majority of the other voters say so of every shard.
    let majority = |reports: &Reports, says: &dyn Fn(&ShardStatus) -> bool, lack: &str| {
        for (shard, membership) in reports.shards().zip(memberships(reports)?) {
            let staying = membership
                .voters
                .iter()
                .filter(|voter| voter.id != id)
                .count();
            let count = reports
                .of_shard(shard)
                .filter(|report| report.node != id && report.voting && says(report))
                .count();
            if count <= staying / 2 {
                return Err(format!(
                    "on shard {shard}, only {count} of the other {staying} nodes {lack}"
                ));
            }
        }
        Ok(())
    };
    let membership = reports.membership(ShardId(0)).expect("it has settled");
    if !membership.removed.contains(&id) {
        let change = MemberChange::Remove(id);
        membership
            .changed(&change)
            .map_err(|reason| anyhow!(reason))?;
        let sound = |report: &ShardStatus| {
            report.repairing.is_none() && report.disk_full.is_none() && !report.disk_stalled
        };
        majority(
            &reports,
            &sound,
            "are up and sound, so no majority would be left",
        )
        .map_err(|reason| anyhow!(reason))?;
        propose(&client, membership, change)?;
    }
    let gone = |report: &ShardStatus| {
        let membership = &report.membership;
        // A shard that never had it is done. Its replicas all show as many changes.
        let latest = reports
            .membership(report.shard)
            .is_none_or(|before| membership.changes >= before.changes);
        latest && membership.members().all(|member| member.id != id)
    };
    let done = |reports: &Reports| majority(reports, &gone, "have gone on without it");
    Reports::wait_for(&client, args.timeout, done)
        .map(drop)
        .map_err(unfinished)
}

fn list(args: &ClientArgs) -> Result<()> {
    let reports = Reports::gather(&args.connect()?, args.timeout)?;
    let all = memberships(&reports).map_err(|reason| anyhow!(reason))?;
    let rows = all[0].members().map(|member| {
        let votes = all
            .iter()
            .filter(|membership| membership.is_voter(member.id))
            .count();
        let role = if votes == all.len() {
            "voter"
        } else {
            "joining"
        };
        (
            member,
            role,
            reports.client_address(member.id),
            reports.of_node(member.id).next().is_some(),
        )
    });
    let removed = all[0].removed.iter().map(|id| id.0);
    if args.json {
        let members = rows.map(|(member, role, client_address, reachable)| {
            json!({
                "id": member.id.0, "role": role, "peer_address": member.peer_address,
                "client_address": client_address, "reachable": reachable,
            })
        });
        return output::print(
            json!({ "members": Value::from_iter(members), "removed": Value::from_iter(removed) }),
        );
    }
    let mut table = output::table(&["NODE", "ROLE", "PEER PORT", "CLIENT PORT", "STATE"]);
    for (member, role, client_address, reachable) in rows {
        let state = if reachable { "up" } else { "unreachable" };
        table.add_row([
            &member.id.to_string(),
            role,
            &member.peer_address,
            client_address.unwrap_or("unknown"),
            state,
        ]);
    }
    match Vec::from_iter(removed.map(|id| id.to_string())).join(", ") {
        none if none.is_empty() => output::print(table.trim_fmt()),
        removed => output::print(format_args!("{}\n\nremoved: {removed}", table.trim_fmt())),
    }
}

impl Join {
    pub fn run(self) -> Result<()> {
        let (client, id) = (self.client.connect()?, NodeId(self.id));
        let reports = settled(&client, &self.client, id)?;
        let all = memberships(&reports).map_err(|reason| anyhow!(reason))?;
        ensure!(
            !all.iter()
                .any(|membership| membership.is_voter(id) || membership.removed.contains(&id)),
            "node {id} has been a member, and a new directory knows nothing of its votes; \
             remove it if that has not been done, and add a node with a new id"
        );
        let member = all[0].joining.as_ref().filter(|member| member.id == id);
        let member = member.with_context(|| {
            format!(
                "node {id} has not been added; \
                 run `rota member add --id {id} --peer HOST:PORT` first"
            )
        })?;
        let settings = &reports.cluster.settings;
        runtime::join(&self.data_dir, member, settings, &all[0].voters)?;
        let words = format!(
            "prepared {:?} as node {id} of cluster {:?}; start it with `rota serve`",
            self.data_dir, settings.name
        );
        let json = json!({ "node": id.0, "cluster": settings.name });
        self.client.print(json, words)
    }
}
