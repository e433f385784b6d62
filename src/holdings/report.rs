//! A worker's report, checked and with its IDs looked up.

use crate::{
    api::Report,
    catalog::{Catalog, Facts},
    table::{BadField, ChunkIx, check_id},
};

pub struct ResolvedReport<'a> {
    pub fetched: Vec<ChunkIx>,
    /// Fetches and measurements alike, each with the worker's reason.
    pub failed: Vec<(ChunkIx, &'a str)>,
    pub dropped: Vec<ChunkIx>,
    pub lost: Vec<ChunkIx>,
    pub measured: Vec<(ChunkIx, Facts)>,
}

impl<'a> ResolvedReport<'a> {
    pub fn new(report: &'a Report, catalog: &Catalog) -> Result<Self, BadField> {
        let Report { fetched, dropped, failed, lost, utilization, measured, .. } = report;
        if utilization.is_some_and(|value| !(value.is_finite() && value >= 0.0)) {
            return Err(BadField::new("report.utilization", "must be a number, zero or more"));
        }
        Ok(Self {
            fetched: resolve(catalog, "report.fetched", fetched, |id| id)?,
            dropped: resolve(catalog, "report.dropped", dropped, |id| id)?,
            lost: resolve(catalog, "report.lost", lost, |id| id)?,
            failed: (resolve(catalog, "report.failed", failed, |f| &f.chunk_id)?.into_iter())
                .zip(failed.iter().map(|failure| failure.reason.as_str()))
                .collect(),
            measured: (resolve(catalog, "report.measured", measured, |c| &c.id)?.into_iter())
                .zip(Facts::of_each("report.measured", measured)?)
                .collect(),
        })
    }
}

fn resolve<T>(
    catalog: &Catalog,
    field: &str,
    items: &[T],
    id: impl Fn(&T) -> &str,
) -> Result<Vec<ChunkIx>, BadField> {
    let unknown = |id| {
        let unknown = BadField::new("", format!("names an unknown chunk, {id:?}"));
        check_id("", id).err().unwrap_or(unknown)
    };
    let found = catalog.find_each(items, &id).into_iter().enumerate();
    found
        .map(|(at, chunk)| chunk.ok_or_else(|| unknown(id(&items[at])).within(field, at)))
        .collect()
}
