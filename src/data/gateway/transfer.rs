//! The one path of a read through the gateway, which both ports only translate.
//!
//! The first answer says what the path stands for. The rest of the response is pinned to that, and comes
//! segment by segment, the next few of them asked for ahead of time.

use std::{collections::VecDeque, io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::{
    Gateway, Port, Unserved,
    goal::Goal,
    route::Route,
    search::Search,
    segment::{Segment, range_of},
};
use crate::{
    api::stripe::{first_stripe_of, stripes_of},
    data::reads::{About, By, Pieces, Read},
};

/// How often a read starts again because its object has just been overwritten.
const RESTARTS: usize = 3;
/// The stripes that are open besides the one that is being sent: while they come from the source, and
/// while they come from disks. Each holds a connection and a piece.
const AHEAD_OF_MISS: usize = 7;
const AHEAD_OF_HIT: usize = 1;

pub struct Transfer {
    gateway: Arc<Gateway>,
    current: Segment,
    rest: Range<u64>,
    ahead: Ahead,
}

/// The segments that are being opened, in order, each with its start.
#[derive(Default)]
struct Ahead(VecDeque<(u64, AbortOnDropHandle<Result<Segment, Unserved>>)>);

impl Transfer {
    /// Waits for the first byte. Until then a read can start afresh anywhere, or fail with a status.
    pub async fn open(gateway: &Arc<Gateway>, port: Port, read: &Read) -> Result<Self, Unserved> {
        let (mut confirmed, mut narrowed, mut is_unversioned) = (None, None, false);
        for _ in 0..=RESTARTS {
            let route = Route::of(gateway, port, &read.path).await?;
            let mut goal = Goal { is_unversioned, ..Goal::new(gateway, port, read, &route) };
            goal.pinned = confirmed.take().or(goal.pinned);
            let asked = narrowed.as_ref().unwrap_or(read);
            let search = Search::new(Arc::clone(gateway), route, goal, asked);
            let (guess, ahead) = Ahead::on_a_guess(gateway, &search, read);
            let current = match Segment::open(search, asked).await {
                Err(Unserved::Changed(now)) => {
                    gateway.invalidate(&read.path);
                    (confirmed, narrowed) = (now, None);
                    continue;
                }
                opened => opened?,
            };
            let (about, first) = (current.about(), current.rest());
            let rest = read.wanted(about);
            let can_go_on = first.end >= rest.end || about.has_validator();
            if rest.is_empty() || (first.start == rest.start && !first.is_empty() && can_go_on) {
                let is_guessed = guess.is_some_and(|guess| guess.object.is(&about.object));
                let ahead = if is_guessed { ahead } else { Ahead::default() };
                let mut transfer = Self { gateway: Arc::clone(gateway), current, rest, ahead };
                transfer.look_ahead();
                transfer.read_ahead_of_run(read);
                return Ok(transfer);
            }
            // Only the answer has shown which bytes are wanted.
            (narrowed, is_unversioned) =
                (Some(range_of(current.goal(), rest)), !about.has_validator());
            confirmed = Some(about.clone())
                .filter(|about| about.has_validator() && current.goal().is_by_key);
            current.discard();
        }
        Err(Unserved::Changed(None))
    }

    pub fn about(&self) -> &About {
        self.current.about()
    }

    /// Holds one piece at a time. An error cuts the response short, which every client notices.
    pub fn into_body(mut self) -> Pieces {
        let first = self.take();
        if self.rest.is_empty() {
            return Pieces::Whole(first);
        }
        let rest = stream::try_unfold(Box::new(self), |mut transfer| async {
            match transfer.next().await {
                Ok(piece) => Ok(piece.map(|piece| (piece, transfer))),
                Err(why) => Err(transfer.cut_short(why)),
            }
        });
        Pieces::Stream(stream::iter([Ok(first)]).chain(rest.map_err(io::Error::other)).boxed())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Unserved> {
        if self.rest.is_empty() {
            return Ok(None);
        } else if self.current.rest().is_empty() {
            self.current = Box::pin(self.next_segment()).await?;
            self.look_ahead();
        }
        self.current.receive().await?;
        Ok(Some(self.take()))
    }

    fn take(&mut self) -> Bytes {
        let mut piece = self.current.take();
        piece.truncate((self.rest.end - self.rest.start).try_into().unwrap_or(usize::MAX));
        self.rest.start += piece.len() as u64;
        piece
    }

    async fn next_segment(&mut self) -> Result<Segment, Unserved> {
        self.ahead.0.retain(|(start, _)| *start >= self.rest.start);
        if let Some((_, opening)) =
            self.ahead.0.pop_front_if(|(start, _)| *start == self.rest.start)
        {
            return opening
                .await
                .unwrap_or_else(|error| Err(Unserved::Unavailable(error.to_string())));
        }
        Segment::open_part(
            Arc::clone(&self.gateway),
            self.current.goal().clone(),
            self.rest.clone(),
        )
        .await
    }

    fn look_ahead(&mut self) {
        if self.current.is_striped() {
            let count = if self.current.is_miss() { AHEAD_OF_MISS } else { AHEAD_OF_HIT };
            let later = self.current.rest().end..self.rest.end;
            self.ahead.extend(&self.gateway, self.current.goal(), later, count);
        }
    }

    /// Has workers cache what a reader whose ranges follow on from each other will ask for next.
    fn read_ahead_of_run(&self, read: &Read) {
        let (gateway, goal) = (&self.gateway, self.current.goal());
        let Some(version) =
            goal.pinned_version().filter(|_| goal.is_by_key && read.range.is_some())
        else {
            return;
        };
        for part in
            stripes_of(gateway.runs.follow(&read.path, &self.rest, self.about().size_bytes()))
        {
            let read = Read {
                version: Some(version.clone()),
                by: Some(By::Prefetch),
                ..range_of(goal, part)
            };
            let route = Route::find(&gateway.router, &read.path).filter(Route::is_on_demand);
            let search =
                route.map(|route| Search::new(Arc::clone(gateway), route, goal.clone(), &read));
            let Some(worker) =
                search.and_then(Search::first_to_read_through).filter(|it| !it.identity.is_empty())
            else {
                continue;
            };
            let gateway = Arc::clone(gateway);
            tokio::spawn(async move {
                timeout(gateway.worker_timeout, gateway.workers.prefetch(&worker, &read)).await
            });
        }
    }

    fn cut_short(&self, why: Unserved) -> Unserved {
        let path = &*self.current.goal().path;
        warn!(path, "cut short: {why}");
        if matches!(why, Unserved::Changed(_)) {
            self.gateway.invalidate(path);
        }
        why
    }
}

impl Ahead {
    /// If the object is still what it was last seen to be, a range over two stripes need not wait for
    /// one answer after the other. Returns that guess too.
    fn on_a_guess(gateway: &Arc<Gateway>, search: &Search, read: &Read) -> (Option<About>, Self) {
        let (goal, mut ahead) = (&search.goal, Self::default());
        let known = || Some(About::from(Arc::clone(&goal.known.as_ref()?.object)));
        let guess = search.is_striped().then(|| goal.pinned.clone().or_else(known)).flatten();
        let guess = guess.filter(About::has_validator);
        if let Some(wanted) = guess.as_ref().map(|guess| read.wanted(guess))
            && let later = (first_stripe_of(&wanted).end..wanted.end)
            && !later.is_empty()
        {
            ahead.extend(
                gateway,
                &Goal { pinned: guess.clone(), ..goal.clone() },
                later,
                AHEAD_OF_HIT,
            );
        }
        (guess, ahead)
    }

    /// Opens the first `count` stripes of `part`, as far as they aren't.
    fn extend(&mut self, gateway: &Arc<Gateway>, goal: &Goal, part: Range<u64>, count: usize) {
        for stripe in stripes_of(part).take(count) {
            if self.0.back().is_none_or(|(start, _)| *start < stripe.start) {
                let start = stripe.start;
                let opening = Segment::open_part(Arc::clone(gateway), goal.clone(), stripe);
                self.0.push_back((start, AbortOnDropHandle::new(tokio::spawn(opening))));
            }
        }
    }
}
