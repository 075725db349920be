//! The bytes of each record, made again for verification instead of being kept.

/// How far around a wrong record to look for the one that it really is.
const SEARCH_BYTES_MAX: usize = 16 << 20;

const INDEX_BITS: u32 = 48;

/// One client's records: random bytes, XORed word by word with a key that no other record has.
///
/// So no block repeats, and nothing on the way to the disk gains by compressing or deduplicating.
#[derive(Clone)]
pub struct Content {
    seed: u64,
    /// What the first record's key is mixed from. Clients' counters lie far apart.
    counter: u64,
    pool: Vec<[u8; 8]>,
    record: Vec<[u8; 8]>,
    size_bytes: usize,
}

impl Content {
    pub fn new(seed: u64, client: usize, size_bytes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let words = 0..size_bytes.div_ceil(8);
        let pool: Vec<_> = words.map(|_| random.u64(..).to_le_bytes()).collect();
        Self {
            seed,
            counter: seed.wrapping_add((client as u64) << INDEX_BITS),
            record: pool.clone(),
            pool,
            size_bytes,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// The record that call number `index` writes.
    #[inline]
    pub fn record(&mut self, index: u64) -> &[u8] {
        let key = mix(self.counter.wrapping_add(index));
        for (word, random) in self.record.iter_mut().zip(&self.pool) {
            *word = (u64::from_le_bytes(*random) ^ key).to_le_bytes();
        }
        &self.record.as_flattened()[..self.size_bytes]
    }

    /// Checks that `found` is what call `index` wrote, or says what it is instead.
    #[inline]
    pub fn check(&mut self, index: u64, found: &[u8]) -> Result<(), String> {
        if self.record(index) == found {
            return Ok(());
        }
        Err(self.identify(index, found))
    }

    /// The client and the index of a record of 8 bytes or more, if one of this run's made it.
    #[inline]
    pub fn origin(&mut self, found: &[u8]) -> Option<(usize, u64)> {
        let key = u64::from_le_bytes(*found.first_chunk()?) ^ u64::from_le_bytes(self.pool[0]);
        let (counter, own_counter) = (unmix(key), self.counter);
        let place = counter.wrapping_sub(self.seed);
        (self.record(counter.wrapping_sub(own_counter)) == found)
            .then_some(((place >> INDEX_BITS) as usize, place % (1 << INDEX_BITS)))
    }

    #[cold]
    fn identify(&mut self, index: u64, found: &[u8]) -> String {
        let size_bytes = self.size_bytes;
        if found.len() != size_bytes {
            return format!("has {} bytes, not {size_bytes}", found.len());
        }
        // A record shorter than its key may equal another by chance.
        let reach = if size_bytes < 8 {
            0
        } else {
            SEARCH_BYTES_MAX / size_bytes
        } as u64;
        let mut nearby = (1..=reach).flat_map(|step| [index.saturating_sub(step), index + step]);
        if let Some(other) = nearby.find(|&other| self.record(other) == found) {
            return format!("holds what call {other} wrote, not call {index}");
        }
        let pairs = self.record(index).iter().zip(found);
        let byte = pairs.take_while(|(wrote, read)| wrote == read).count();
        format!("differs at byte {byte} from what call {index} wrote")
    }
}

/// SplitMix64's finaliser: every input has a different output.
fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

fn unmix(mut x: u64) -> u64 {
    x = (x ^ (x >> 31) ^ (x >> 62)).wrapping_mul(0x3196_42b2_d24d_8ec3);
    x = (x ^ (x >> 27) ^ (x >> 54)).wrapping_mul(0x96de_1b17_3f11_9089);
    x ^ (x >> 30) ^ (x >> 60)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_word_repeats_and_every_byte_value_is_as_common() {
        for (size_bytes, records) in [(8, 16384), (4096, 32)] {
            let mut bytes = Vec::<u8>::new();
            for client in 0..2 {
                let mut content = Content::new(1, client, size_bytes);
                (0..records).for_each(|index| bytes.extend(content.record(index)));
            }
            let words: HashSet<_> = bytes.chunks(8).collect();
            assert_eq!(words.len(), bytes.len() / 8);

            let mut counts = [0; 256];
            bytes
                .iter()
                .for_each(|&byte| counts[usize::from(byte)] += 1);
            assert!(counts.iter().all(|count| (850..1200).contains(count)));
        }
    }

    #[test]
    fn a_record_has_the_size_and_depends_on_seed_client_and_index_alone() {
        for size_bytes in [7, 8, 13, 4096] {
            let mut content = Content::new(1, 2, size_bytes);
            let record = content.record(5).to_vec();
            assert_eq!(record.len(), size_bytes);
            assert_ne!(content.record(6), record);
            assert_eq!(content.record(5), record);
            assert_ne!(Content::new(9, 2, size_bytes).record(5), record);
        }
    }
}
