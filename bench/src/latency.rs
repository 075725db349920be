//! A distribution of latencies. In JSON it is a compressed HdrHistogram of nanoseconds, in base 64.

use std::time::Duration;

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{self, Serializer as _, V2DeflateSerializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

#[derive(Clone, Debug)]
pub struct Latencies(Histogram<u64>);

/// In microseconds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Default for Latencies {
    fn default() -> Self {
        // It starts small, and grows with the longest latency.
        let mut histogram = Histogram::new_with_bounds(100, 1 << 20, 3).expect("valid bounds");
        histogram.auto(true);
        Self(histogram)
    }
}

impl Latencies {
    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        parts.into_iter().for_each(|part| sum.add(part));
        sum
    }

    pub fn record(&mut self, latency: Duration, count: u64) {
        let recorded = self.0.record_n(latency.as_nanos() as u64, count);
        recorded.expect("the histogram grows");
    }

    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the histogram grows");
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn microseconds_at(&self, quantile: f64) -> f64 {
        match self.count() {
            0 => 0.0,
            _ => self.0.value_at_quantile(quantile) as f64 / 1e3,
        }
    }

    pub fn percentiles(&self) -> Percentiles {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|q| self.microseconds_at(q));
        Percentiles {
            p50,
            p90,
            p99,
            p999,
            max,
        }
    }

    pub fn histogram(&self) -> &Histogram<u64> {
        &self.0
    }

    fn decode(text: &str) -> Result<Self> {
        let bytes = BASE64_STANDARD.decode(text)?;
        let read: Histogram<u64> = serialization::Deserializer::new().deserialize(&mut &*bytes)?;
        let mut latencies = Self::default();
        latencies.0.add(read)?;
        Ok(latencies)
    }
}

impl Serialize for Latencies {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        (V2DeflateSerializer::new().serialize(&self.0, &mut bytes)).map_err(ser::Error::custom)?;
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Latencies {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(&String::deserialize(deserializer)?)
            .map_err(|error| de::Error::custom(format!("a histogram is damaged: {error}")))
    }
}
