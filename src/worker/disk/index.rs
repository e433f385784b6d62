//! The copies that a worker has, in memory.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{copy::Copy, layout::Name, record::Kind};

#[derive(Default)]
pub struct Index {
    whole: HashMap<Arc<str>, Arc<Copy>>,
    /// No object has an empty map here.
    pages: HashMap<Arc<str>, BTreeMap<u64, Arc<Copy>>>,
    usage: Usage,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub planned: Sum,
    /// A page counts as one.
    pub spares: Sum,
}

#[derive(Clone, Copy, Default)]
pub struct Sum {
    pub copies: u64,
    /// Of their content.
    pub bytes: u64,
    /// What they take of the disk.
    pub footprint: u64,
}

impl Index {
    pub fn get(&self, id: &str, page: Option<u64>) -> Option<&Arc<Copy>> {
        match page {
            None => self.whole.get(id),
            Some(number) => self.pages.get(id)?.get(&number),
        }
    }

    pub fn pages_of(&self, id: &str) -> impl Iterator<Item = &Arc<Copy>> + use<'_> {
        self.pages.get(id).into_iter().flat_map(BTreeMap::values)
    }

    pub fn page_count(&self, id: &str) -> u64 {
        self.pages.get(id).map_or(0, |pages| pages.len() as u64)
    }

    /// The whole copy, or else the pages.
    pub fn all_of(&self, id: &str) -> impl Iterator<Item = &Arc<Copy>> + use<'_> {
        self.whole.get(id).into_iter().chain(self.pages_of(id))
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Copy>> {
        self.whole.values().chain(self.pages.values().flat_map(BTreeMap::values))
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// Returns the copy whose place it takes.
    pub fn insert(&mut self, copy: Arc<Copy>) -> Option<Arc<Copy>> {
        let earlier = self.remove(&copy.name);
        self.book(&copy, u64::saturating_add);
        let id = Arc::clone(&copy.name.id);
        match copy.name.page {
            None => self.whole.insert(id, copy),
            Some(number) => self.pages.entry(id).or_default().insert(number, copy),
        };
        earlier
    }

    pub fn remove(&mut self, Name { id, page }: &Name) -> Option<Arc<Copy>> {
        let copy = match page {
            None => self.whole.remove(id)?,
            Some(number) => self.pages.get_mut(id)?.remove(number)?,
        };
        if self.pages.get(id).is_some_and(BTreeMap::is_empty) {
            self.pages.remove(id);
        }
        self.book(&copy, u64::saturating_sub);
        Some(copy)
    }

    fn book(&mut self, copy: &Copy, apply: fn(u64, u64) -> u64) {
        let sum = match copy.kind() {
            Kind::Planned => &mut self.usage.planned,
            Kind::Spare => &mut self.usage.spares,
        };
        *sum = Sum {
            copies: apply(sum.copies, 1),
            bytes: apply(sum.bytes, copy.size_bytes()),
            footprint: apply(sum.footprint, copy.footprint()),
        };
    }
}
