//! The copies that a worker has, in memory.

use std::{collections::HashMap, sync::Arc};

use super::{copy::Copy, layout::Name, record::Kind};

#[derive(Default)]
pub struct Index {
    /// By ID: the whole copy first, and then the stripes in order. No list is empty.
    copies: HashMap<Arc<str>, Vec<Arc<Copy>>>,
    usage: Usage,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub planned: Sum,
    /// A stripe counts as one.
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
    pub fn get(&self, id: &str, stripe: Option<u64>) -> Option<&Arc<Copy>> {
        let all = self.all_of(id);
        Some(&all[position_in(all, stripe).ok()?])
    }

    pub fn all_of(&self, id: &str) -> &[Arc<Copy>] {
        self.copies.get(id).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Copy>> {
        self.copies.values().flatten()
    }

    /// False once it has been deleted or replaced.
    pub fn contains(&self, copy: &Arc<Copy>) -> bool {
        self.get(&copy.name.id, copy.name.stripe).is_some_and(|found| Arc::ptr_eq(found, copy))
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// It takes the place of any copy of the same name.
    pub fn insert(&mut self, copy: Arc<Copy>) {
        self.remove(&copy.name);
        self.book(&copy, u64::saturating_add);
        let all =
            self.copies.entry(Arc::clone(&copy.name.id)).or_insert_with(|| Vec::with_capacity(1));
        let (Ok(at) | Err(at)) = position_in(all, copy.name.stripe);
        all.insert(at, copy);
    }

    pub fn remove(&mut self, Name { id, stripe }: &Name) -> Option<Arc<Copy>> {
        let all = self.copies.get_mut(id)?;
        let copy = all.remove(position_in(all, *stripe).ok()?);
        if all.is_empty() {
            self.copies.remove(id);
        }
        self.book(&copy, u64::saturating_sub);
        Some(copy)
    }

    /// Every change of a copy's kind or size goes through this. Returns whether it has the copy.
    pub fn edit(&mut self, copy: &Arc<Copy>, edit: impl FnOnce()) -> bool {
        let is_indexed = self.contains(copy);
        if is_indexed {
            self.book(copy, u64::saturating_sub);
        }
        edit();
        if is_indexed {
            self.book(copy, u64::saturating_add);
        }
        is_indexed
    }

    fn book(&mut self, copy: &Copy, apply: fn(u64, u64) -> u64) {
        let sum = match copy.record().kind {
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

fn position_in(all: &[Arc<Copy>], stripe: Option<u64>) -> Result<usize, usize> {
    all.binary_search_by_key(&stripe, |copy| copy.name.stripe)
}
