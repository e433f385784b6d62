//! `WatchRoutes`: one task per watcher, which sends the difference between the table that the
//! watcher has and the latest.

use std::{convert::Infallible, sync::Arc, time::Duration};

use prost::Message;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{
    encoded::Encoded,
    error::Refusal,
    node::{Node, Role},
    snapshot_pages::Place,
    tables::{Published, View},
    unblock::unblock,
};
use crate::{
    api::{WatchRoutesRequest, WatchRoutesResponse},
    client::paging::page,
    routing::Routes,
    scheduler::core::{feed, feed::Changes},
};

const HEARTBEAT: Duration = Duration::from_secs(2);
/// Changes are gathered for this long after each set, which bounds the work per watcher.
const PACE: Duration = Duration::from_millis(25);
/// A watcher that takes nothing for this long is owed a fresh snapshot, so that it doesn't keep
/// old tables alive.
const LAG: Duration = Duration::from_secs(5);

type Update = Result<Encoded, Status>;

pub async fn start(
    node: &Node,
    request: &WatchRoutesRequest,
) -> Result<ReceiverStream<Update>, Refusal> {
    // The stream lasts as long as the node's tables come from the same place. A node that is cut
    // off has only its last table to give.
    let source = match node.steady_role().await {
        Role::Leader(leader) => Some(leader.ended.child_token()),
        Role::Standby(upstream) => Some(upstream.ended.child_token()),
        _ => None,
    };
    if source.is_none() && (request.current_only || node.tables.load().whole.is_none()) {
        return Err(node.leader().await.err().unwrap_or(Refusal::CutOff));
    }
    let (updates, stream) = mpsc::channel(1);
    let watcher = Watcher {
        tables: node.tables.clone(),
        updates,
        with_content: request.with_content,
        has: None,
        corrected_by: None,
        spoke: Instant::now(),
    };
    tokio::spawn(watcher.run(source, request.current_only));
    Ok(ReceiverStream::new(stream))
}

struct Watcher {
    tables: Published,
    updates: mpsc::Sender<Update>,
    with_content: bool,
    has: Option<Arc<View>>,
    /// The last table whose corrections it has been sent.
    corrected_by: Option<Arc<View>>,
    spoke: Instant,
}

impl Watcher {
    async fn run(mut self, source: Option<CancellationToken>, current_only: bool) {
        let updates = self.updates.clone();
        let following = async {
            let Some(source) = source else {
                self.catch_up(false).await;
                return Refusal::CutOff;
            };
            source.run_until_cancelled(self.follow(current_only)).await;
            Refusal::NotLeading
        };
        let ending = tokio::select! {
            ending = following => ending,
            () = updates.closed() => return,
        };
        drop(self);
        drop(updates.send(Err(ending.into())).await);
    }

    async fn follow(&mut self, current_only: bool) -> Infallible {
        let mut changes = self.tables.changes();
        loop {
            // A watcher that has fallen behind is offered nothing until it has room again.
            if self.has.is_none() {
                drop(self.updates.reserve().await);
            }
            changes.mark_unchanged();
            self.catch_up(current_only).await;
            self.correct().await;
            if self.spoke.elapsed() >= HEARTBEAT {
                self.send(Encoded::default()).await;
            }
            sleep(PACE).await;
            drop(timeout_at(self.spoke + HEARTBEAT, changes.changed()).await);
        }
    }

    async fn catch_up(&mut self, current_only: bool) {
        let whole = self.tables.load().whole.clone();
        let Some(new) = whole.filter(|view| !current_only || !view.source.is_over()) else {
            return;
        };
        match self.has.replace(Arc::clone(&new)) {
            Some(old) if Arc::ptr_eq(&old, &new) => {}
            Some(old) if new.descends_from(&old) => {
                self.send_changes(&old.routes, &new.routes).await
            }
            _ => self.send_snapshot(&new).await,
        }
    }

    async fn send_snapshot(&mut self, view: &View) {
        let with_content = self.with_content;
        let mut changes = Changes::snapshot(view.routes.clone()).with_content(with_content);
        for number in 0.. {
            let page = view.snapshot_pages.at(Place { with_content, number });
            let shared = Arc::clone(&page);
            let Some((update, rest)) = unblock(move || shared.get(changes)).await else { return };
            if !self.send(update).await {
                return;
            }
            changes = rest;
        }
    }

    async fn send_changes(&mut self, old: &Routes, new: &Routes) {
        let Routes { epoch, cleared_generation, .. } = *old;
        let nothing =
            WatchRoutesResponse { complete: true, epoch, cleared_generation, ..Default::default() };
        let mut nothing = Some(Encoded::of(&nothing));
        let mut changes =
            Changes::between(old.clone(), new.clone()).with_content(self.with_content);
        let next = |mut changes: Changes| {
            Some((changes.next().map(|it| (Encoded::of(&it), it.complete))?, changes))
        };
        while let Some(((update, is_last), rest)) = unblock(move || next(changes)).await {
            let is_news = nothing.take().is_none_or(|nothing| nothing != update);
            if !is_news || !self.send(update).await || is_last {
                return;
            }
            changes = rest;
        }
    }

    async fn correct(&mut self) {
        let old = self.corrected_by.take();
        let new = self.tables.load().latest().filter(|it| !it.routes.corrected.is_empty()).cloned();
        let Some(new) = new else { return };
        if !old.as_ref().is_some_and(|old| Arc::ptr_eq(old, &new)) {
            let (old, new) = (old.filter(|old| new.descends_from(old)), Arc::clone(&new));
            let news = move || feed::corrections(old.as_ref().map(|it| &it.routes), &new.routes);
            let mut news = unblock(news).await.into_iter().peekable();
            while news.peek().is_some() {
                let corrections = page(&mut news, Message::encoded_len);
                if !self
                    .send(Encoded::of(&WatchRoutesResponse { corrections, ..Default::default() }))
                    .await
                {
                    return;
                }
            }
        }
        self.corrected_by = Some(new);
    }

    /// Returns false if the watcher has fallen behind.
    async fn send(&mut self, update: Encoded) -> bool {
        let sent = timeout(LAG, self.updates.send(Ok(update))).await.is_ok();
        if sent {
            self.spoke = Instant::now();
        } else {
            self.has = None;
        }
        sent
    }
}
