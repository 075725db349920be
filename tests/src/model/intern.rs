//! Small numbers in place of large values.

use std::fmt::{Debug, Write};
use std::hash::{BuildHasher, Hash};
use std::ops::Index;

use foldhash::HashMap;
use foldhash::quality::FixedState;

/// A value's place in its [`Interner`].
pub(super) type Id = u32;

/// 128 bits that stand for a value. Two values that shared them would be searched as one.
pub(super) type Fingerprint = [u64; 2];

pub(super) fn fingerprint(value: &impl Hash) -> Fingerprint {
    [1, 2].map(|seed| FixedState::with_seed(seed).hash_one(value))
}

/// For the engine's types, which show all of their state in their `Debug` text and have no `Hash`.
pub(super) fn fingerprint_text(value: &impl Debug) -> Fingerprint {
    let mut text = String::with_capacity(4096);
    write!(text, "{value:?}").expect("a string takes any text");
    fingerprint(&text)
}

/// One copy of each distinct value.
pub(super) struct Interner<T> {
    ids: HashMap<Fingerprint, Id>,
    values: Vec<T>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self {
            ids: HashMap::default(),
            values: Vec::new(),
        }
    }
}

impl<T> Interner<T> {
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// The id of the value with this fingerprint, which is made only if it is new.
    pub fn intern_with(&mut self, fingerprint: Fingerprint, make: impl FnOnce() -> T) -> Id {
        *self.ids.entry(fingerprint).or_insert_with(|| {
            self.values.push(make());
            (self.values.len() - 1) as Id
        })
    }

    pub fn intern(&mut self, value: T) -> Id
    where
        T: Hash,
    {
        self.intern_with(fingerprint(&value), || value)
    }

    pub fn intern_text(&mut self, value: T) -> Id
    where
        T: Debug,
    {
        self.intern_with(fingerprint_text(&value), || value)
    }
}

impl<T> Index<Id> for Interner<T> {
    type Output = T;

    fn index(&self, id: Id) -> &T {
        &self.values[id as usize]
    }
}
