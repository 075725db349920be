//! Rounds of a closed loop, which finds the peak, and of a multiple of that peak at a fixed rate.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use rota_engine::cli::units::{parse_duration, parse_size};
use rota_engine::local::LocalCluster;

use super::Setup;
use super::findings::Findings;
use super::generator::{Generator, Pace, Rates};
use crate::rig::{Flow, Network};

/// The share of the peak that must be left, both under overload and after it.
const USEFUL_SHARE_MIN: f64 = 0.8;

/// The rate is set before the later peaks are known, and they may be higher.
const HEADROOM: f64 = 1.1;

#[derive(Debug, clap::Args)]
pub(super) struct Overload {
    /// How many times the peak is offered
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    factor: u32,
    /// How many overloads there are; a closed loop comes before and after each
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each overload lasts; a closed loop lasts half as long
    #[arg(long, default_value = "20s", value_parser = parse_duration)]
    phase: Duration,
    /// How many clients there are
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u16).range(1..=1000))]
    clients: u16,
    /// What all clients together have unanswered in a closed loop
    #[arg(long, default_value = "2MiB", value_name = "SIZE", value_parser = parse_size)]
    in_flight: u64,
    /// Each record's size
    #[arg(long, default_value = "4KiB", value_parser = parse_size)]
    size: u64,
    /// Each append's deadline
    #[arg(long, default_value = "2s", value_parser = parse_duration)]
    timeout: Duration,
    /// What a link between nodes carries each second, so that a generator on the same cores can
    /// offer the multiple; 0 for no limit
    #[arg(long, default_value = "2MiB", value_name = "SIZE", value_parser = parse_size)]
    link_rate: u64,
}

impl Overload {
    pub fn run(&self, mut setup: Setup) -> Result<Findings> {
        ensure!(!self.phase.is_zero(), "--phase is more than zero");
        let header = [
            "phase",
            "offered/s",
            "useful/s",
            "not applied/s",
            "unknown/s",
        ];
        let mut findings = Findings::new(&setup, &header);
        let bytes_per_sec = self.link_rate;
        let network = (bytes_per_sec > 0).then(|| Network::between(&mut setup.options));
        let network = network.transpose()?;
        if let Some(network) = &network {
            network.set_all(Flow::Limited { bytes_per_sec });
        }
        let mut cluster = LocalCluster::start(setup.options)?;
        let generator = Generator::new(
            &cluster,
            self.clients.into(),
            self.timeout,
            self.size as usize,
        )?;
        let in_flight = self
            .in_flight
            .div_ceil(self.size.max(64) * u64::from(self.clients));
        let closed = Pace::InFlight(in_flight.max(1) as usize);

        let mut slowest_drain = Duration::ZERO;
        let mut phase = |name: &str, pace, duration| {
            let rates: Rates = generator.run(pace, duration)?;
            let figures = [rates.offered, rates.useful, rates.refused, rates.unknown];
            let figures = figures.map(|figure| format!("{figure:.0}"));
            findings.row(&mut cluster, [&[name.to_owned()], &figures[..]].concat())?;
            let ended = Instant::now();
            generator.settle()?;
            slowest_drain = slowest_drain.max(ended.elapsed());
            anyhow::Ok(rates)
        };
        let mut peaks = vec![phase("closed loop", closed, self.phase / 2)?.useful];
        let mut overloads = Vec::new();
        for _ in 0..self.rounds {
            let best = peaks.iter().copied().fold(0.0, f64::max);
            let pace = Pace::PerSec(best * f64::from(self.factor) * HEADROOM);
            overloads.push(phase("overload", pace, self.phase)?);
            peaks.push(phase("closed loop", closed, self.phase / 2)?.useful);
        }

        let peak = mean(peaks.iter().copied());
        let offered = mean(overloads.iter().map(|rates| rates.offered)) / peak;
        findings.require(
            offered >= f64::from(self.factor),
            format!(
                "{offered:.1} times the mean peak was offered; the least is {}",
                self.factor
            ),
        );
        let mut require_share = |what: String, share: f64| {
            let (percent, least) = (100.0 * share, 100.0 * USEFUL_SHARE_MIN);
            let words = format!("{what} was {percent:.0}%; the least is {least:.0}%");
            findings.require(share >= USEFUL_SHARE_MIN, words);
        };
        let useful = mean(overloads.iter().map(|rates| rates.useful));
        require_share(
            "useful throughput under overload, against the mean peak,".into(),
            useful / peak,
        );
        require_share(
            format!(
                "queues drained within {slowest_drain:.1?}, and then the peak, against the first,"
            ),
            mean(peaks[1..].iter().copied()) / peaks[0],
        );
        cluster.stop()?;
        Ok(findings)
    }
}

fn mean(figures: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = figures.len();
    figures.sum::<f64>() / count as f64
}
