//! An experiment's table, with the nodes' memory beside each row, and its verdict.

use std::time::Instant;

use anyhow::{Result, ensure};
use rota_engine::local::LocalCluster;

use super::Setup;
use crate::rig::{self, Memory};

pub(super) struct Findings {
    start: Instant,
    header: Vec<&'static str>,
    rows: Vec<Vec<String>>,
    /// Each requirement in words, and whether it is met.
    requirements: Vec<(String, bool)>,
    rss_bytes_max: u64,
    peak_bytes: u64,
}

impl Findings {
    pub fn new(setup: &Setup, header: &[&'static str]) -> Self {
        Self {
            start: Instant::now(),
            header: [header, &["at, s", "RSS of each node, MiB", "peak so far"]].concat(),
            rows: Vec::new(),
            requirements: Vec::new(),
            rss_bytes_max: setup.rss_bytes_max,
            peak_bytes: 0,
        }
    }

    /// Adds a row, and the running nodes' memory as it is at this moment.
    pub fn row(&mut self, cluster: &mut LocalCluster, cells: impl Into<Vec<String>>) -> Result<()> {
        cluster.check()?;
        let mut resident = Vec::new();
        for pid in cluster
            .running()
            .into_iter()
            .filter_map(|node| cluster.pid(node))
        {
            let memory = Memory::of(pid)?;
            resident.push((memory.resident_bytes >> 20).to_string());
            self.peak_bytes = self.peak_bytes.max(memory.peak_bytes);
        }
        let mut row = cells.into();
        row.push(self.start.elapsed().as_secs().to_string());
        row.push(resident.join(" / "));
        row.push((self.peak_bytes >> 20).to_string());
        eprintln!("{}", row.join(", "));
        self.rows.push(row);
        Ok(())
    }

    /// Adds a line to the verdict. The words give both the figure and its bound.
    pub fn require(&mut self, met: bool, words: String) {
        self.requirements.push((words, met));
    }

    /// Prints the table and the verdict, and fails unless every requirement is met.
    pub fn conclude(mut self) -> Result<()> {
        let (peak, most) = (self.peak_bytes >> 20, self.rss_bytes_max >> 20);
        let words = format!("a node's memory peaked at {peak} MiB; the limit is {most} MiB");
        self.require(self.peak_bytes <= self.rss_bytes_max, words);
        println!("{}", rig::table(&self.header, self.rows));
        for (words, met) in &self.requirements {
            println!("{}: {words}", if *met { "passed" } else { "FAILED" });
        }
        let all_met = self.requirements.iter().all(|(_, met)| *met);
        ensure!(all_met, "a requirement is not met");
        Ok(())
    }
}
