//! A worker's report, checked and with its IDs looked up.

use std::collections::HashMap;

use crate::{
    api::{
        FetchFailure, Report,
        content::Content,
        id::{BadField, check_id},
    },
    routing::{is_amount, table::ChunkIx},
    scheduler::core::catalog::Catalog,
};

pub struct ResolvedReport<'a> {
    /// Each chunk with its content, if reported.
    pub fetched: Vec<(ChunkIx, Option<Content<'a>>)>,
    pub progressing: Vec<ChunkIx>,
    /// Fetches and measurements alike.
    pub failed: Vec<(ChunkIx, &'a FetchFailure)>,
    pub dropped: Vec<ChunkIx>,
    pub lost: Vec<ChunkIx>,
    pub measured: Vec<(ChunkIx, Content<'a>)>,
}

impl<'a> ResolvedReport<'a> {
    pub fn new(report: &'a Report, catalog: &Catalog) -> Result<Self, BadField> {
        let Report { fetched, contents, progressing, dropped, failed, lost, measured, .. } = report;
        if report.utilization.is_some_and(|value| !is_amount(value)) {
            return Err(BadField::new("report.utilization", "must be a number, zero or more"));
        }
        let ids = contents.iter().map(|chunk| &chunk.id);
        let contents: HashMap<_, _> =
            ids.zip(Content::of_each("report.contents", contents)?).collect();
        Ok(Self {
            fetched: (resolve(catalog, "report.fetched", fetched, |id| id)?.into_iter())
                .zip(fetched.iter().map(|id| contents.get(id).copied()))
                .collect(),
            // Progress may arrive after its chunk has been forgotten.
            progressing: catalog.find_each(progressing, |id| id).into_iter().flatten().collect(),
            dropped: resolve(catalog, "report.dropped", dropped, |id| id)?,
            lost: resolve(catalog, "report.lost", lost, |id| id)?,
            failed: (resolve(catalog, "report.failed", failed, |f| &f.chunk_id)?.into_iter())
                .zip(failed)
                .collect(),
            measured: (resolve(catalog, "report.measured", measured, |c| &c.id)?.into_iter())
                .zip(Content::of_each("report.measured", measured)?)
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
