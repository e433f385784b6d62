//! Keeps the catalog in step with a source, for one tenure.

use std::{convert::Infallible, time::Duration};

use tokio::time::sleep;
use tracing::{info, warn};

use super::{error::Refusal, leader::Leader};
use crate::{
    client::paging::page,
    scheduler::{core::cluster::Command, source_watch::Watch},
    source::{self, Source},
};

/// How often a slow round checks whether the source is failing.
const TROUBLE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("Discovery cannot list its source, and changes nothing until it can: {0}.")]
    Source(#[from] source::Error),
    #[error("Discovery cannot change the catalog: {0}.")]
    Catalog(#[from] Refusal),
}

/// A round's warnings stay in the leader's status until the next round ends.
pub async fn discover(leader: &Leader, watch: Option<Watch>, interval: Duration) -> Infallible {
    let Some(mut watch) = watch else { return std::future::pending().await };
    let source = watch.source().clone();
    loop {
        let outcome = tokio::select! {
            outcome = round(leader, &mut watch) => outcome,
            never = report_trouble(leader, &source) => match never {},
        };
        publish(leader, outcome.unwrap_or_else(|failure| vec![failure.to_string()]));
        sleep(interval).await;
    }
}

/// A listing retries for a minute, and the status should show the failure sooner.
async fn report_trouble(leader: &Leader, source: &Source) -> Infallible {
    loop {
        sleep(TROUBLE_INTERVAL).await;
        if let Some(trouble) = source.trouble() {
            let warning =
                format!("Discovery cannot list its source, and is trying again: {trouble}.");
            publish(leader, vec![warning]);
        }
    }
}

fn publish(leader: &Leader, warnings: Vec<String>) {
    let before = leader.discovery_warnings.send_replace(warnings.clone());
    warnings.iter().filter(|warning| !before.contains(warning)).for_each(|new| warn!("{new}"));
}

/// Returns the round's warnings.
async fn round(leader: &Leader, watch: &mut Watch) -> Result<Vec<String>, Failure> {
    let catalog = leader.driver.ask(|cluster, _| cluster.view().catalog.clone()).await?;
    let mut found = watch.scan(catalog).await?;
    found.appeared.append(&mut found.versioned);
    found.appeared.retain(|chunk| leader.delegates.of(&chunk.id).is_none());
    let (mut appeared, mut vanished) = (found.appeared.into_iter(), found.vanished.into_iter());
    let (mut added, mut removed) = (0, 0);
    // Removals first, because they make room in a catalog that is at its limit.
    while vanished.len() > 0 {
        let ids = page(&mut vanished, String::len);
        removed += leader.writer.execute(Command::RemoveChunks(ids)).await?;
    }
    while appeared.len() > 0 {
        let chunks = page(&mut appeared, |chunk| chunk.id.len() + chunk.version.len());
        added += leader.writer.execute(Command::AddChunks(chunks)).await?;
    }
    if added + removed + found.waiting > 0 {
        info!(added, removed, waiting_to_settle = found.waiting, "listed the source");
    }
    Ok(found.warnings)
}
