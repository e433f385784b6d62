//! `RouterService`, answered from the published tables. Nothing here waits for the driver.

use std::cell::RefCell;

use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

pub(super) use self::generated::router_service_server as service;
use super::{
    batch::EncodedBatch,
    delegates::Delegates,
    encoded::Encoded,
    error::Refusal,
    forward::ask_leader,
    node::Node,
    reports,
    tables::{Outcome, Tables, View},
    unblock::unblock,
    watch,
};
use crate::{
    api::{
        id::{BadField, check_id},
        *,
    },
    routing::{
        Answer, Preference, Query, check_amount, cover,
        table::{RUN, WorkerIx},
        zone_of,
    },
};

const MAX_BATCH: usize = 1000;

mod generated {
    include!(concat!(env!("OUT_DIR"), "/server/chunkherd.v1.rs"));
}

thread_local! {
    static ANSWER: RefCell<Answer> = RefCell::default();
}

#[tonic::async_trait]
impl service::RouterService for Node {
    type WatchRoutesStream = ReceiverStream<Result<Encoded, Status>>;

    async fn locate(
        &self,
        mut request: Request<LocateRequest>,
    ) -> Result<Response<LocateResponse>, Status> {
        self.default_zone(&mut request.get_mut().zone);
        let LocateRequest { ref chunk_id, max_replicas, max_fallbacks, peek, cost, ref zone } =
            *request.get_ref();
        check_id("chunk_id", chunk_id).map_err(Refusal::from)?;
        cost.map_or(Ok(()), |cost| check_amount("cost", cost)).map_err(Refusal::from)?;
        if let Some(delegate) = self.delegates.of(chunk_id) {
            let answer = delegate.locate(request.metadata(), request.get_ref().clone());
            return Ok(Box::pin(answer).await?.into());
        }
        let preference = Preference { zone: zone_of(zone), first: None };
        let query = Query { cost, preference, ..Query::new(max_replicas, max_fallbacks, peek) };
        let (mut location, epoch) = {
            let tables = self.tables.load();
            (locate(&tables, chunk_id, query), tables.epoch())
        };
        if location.retry {
            let (chunk_ids, costs) = (vec![chunk_id.clone()], cost.into_iter().collect());
            let batch = BatchLocateRequest {
                chunk_ids,
                max_replicas,
                max_fallbacks,
                peek,
                costs,
                zone: zone.clone(),
                fewest_workers: false,
            };
            let mut answers = Box::pin(ask_leader(self, request.metadata(), batch)).await;
            location = answers.pop().unwrap_or(location);
        }
        match location {
            Location { retry: true, .. } => Err(Refusal::CannotTell.into()),
            Location { found: false, .. } => Err(Refusal::NotInCatalog(chunk_id.clone()).into()),
            Location { replicas, fallbacks, spares, read_through, .. } => {
                Ok(LocateResponse { replicas, fallbacks, epoch, spares, read_through }.into())
            }
        }
    }

    async fn batch_locate(
        &self,
        mut request: Request<BatchLocateRequest>,
    ) -> Result<Response<Encoded>, Status> {
        self.default_zone(&mut request.get_mut().zone);
        let limit = self.settings.limits.max_message_bytes();
        let (mut response, open) =
            locate_all(&self.tables.load(), &self.delegates, request.get_ref(), limit)?;
        if request.get_ref().chunk_ids.iter().any(|id| self.delegates.of(id).is_some()) {
            let answers = self.delegates.locate_all(request.metadata(), request.get_ref());
            response.amend(Box::pin(answers).await);
        }
        if response.encoded_len() > limit {
            return Err(Refusal::AnswerTooLarge(limit).into());
        }
        let response = match open.is_empty() {
            true => response,
            false => Box::pin(settle_open(self, request, response, open)).await,
        };
        Ok(response.finish().into())
    }

    async fn report_accesses(
        &self,
        request: Request<ReportAccessesRequest>,
    ) -> Result<Response<ReportAccessesResponse>, Status> {
        let tables = self.tables.clone();
        Ok(unblock(move || reports::count(&tables.load(), request.get_ref())).await?.into())
    }

    async fn watch_routes(
        &self,
        request: Request<WatchRoutesRequest>,
    ) -> Result<Response<Self::WatchRoutesStream>, Status> {
        Ok(watch::start(self, request.get_ref()).await?.into())
    }
}

/// Has the leader answer for the chunks at the positions `open`, if this is a standby.
async fn settle_open(
    node: &Node,
    request: Request<BatchLocateRequest>,
    mut response: EncodedBatch,
    open: Vec<usize>,
) -> EncodedBatch {
    let (caller, _, mut request) = request.into_parts();
    request.chunk_ids = open.iter().map(|&at| request.chunk_ids[at].clone()).collect();
    request.costs = open.iter().filter_map(|&at| request.costs.get(at).copied()).collect();
    let answers = ask_leader(node, &caller, request).await;
    if !answers.is_empty() {
        response.amend(open.into_iter().zip(answers));
    }
    response
}

fn locate(tables: &Tables, id: &str, query: Query) -> Location {
    ANSWER.with_borrow_mut(|answer| {
        let (mut location, view) = outline(tables, id, query, answer);
        if let Some(fleet) = view.map(|view| &view.routes.fleet) {
            let endpoints = |workers: &[WorkerIx]| {
                let mut endpoints = Vec::with_capacity(workers.len());
                endpoints.extend(workers.iter().filter_map(|&w| fleet.endpoint(w).cloned()));
                endpoints
            };
            location.replicas = endpoints(&answer.replicas);
            location.fallbacks = endpoints(&answer.fallbacks);
        }
        location
    })
}

/// A location without its replicas and fallbacks. If it has any, they are left in `answer`, as
/// workers of the view that is returned.
fn outline<'a>(
    tables: &'a Tables,
    id: &str,
    query: Query,
    answer: &mut Answer,
) -> (Location, Option<&'a View>) {
    // `found` is false only for a chunk that is known not to be in the catalog.
    let found = Location { found: true, ..Location::default() };
    match tables.locate(id, query, answer) {
        Outcome::Found(view) => {
            let first = answer.read_through.first();
            let read_through =
                first.and_then(|&worker| view.routes.fleet.endpoint(worker).cloned());
            (Location { spares: answer.spares.clone(), read_through, ..found }, Some(view))
        }
        Outcome::NotInCatalog => (Location::default(), None),
        Outcome::CannotTell => (Location { retry: true, ..found }, None),
    }
}

/// Also returns the positions of the chunks that this node cannot tell about. Delegated ones are left
/// unanswered.
fn locate_all(
    tables: &Tables,
    delegates: &Delegates,
    request: &BatchLocateRequest,
    max_bytes: usize,
) -> Result<(EncodedBatch, Vec<usize>), Refusal> {
    check_batch(request)?;
    let ids = &request.chunk_ids;
    let query = Query::new(request.max_replicas, request.max_fallbacks, request.peek);
    let (mut batch, mut open) = (EncodedBatch::new(tables.epoch(), ids.len()), Vec::new());
    let (mut answer, zone) = (Answer::default(), zone_of(&request.zone));
    // During a warm-up the answers come from two tables, whose workers have other indices.
    let covered = tables.latest().filter(|view| request.fewest_workers && !view.routes.warming);
    let firsts = covered.map_or_else(Vec::new, |view| {
        let targets = ids.iter().map(|id| view.routes.resolve(id));
        cover(&view.routes, targets, zone, &view.traffic, &mut rand::rng())
    });
    for (at, id) in ids.iter().enumerate() {
        if let (0, Some(view)) = (at % RUN, tables.latest()) {
            let likely = view.routes.table.preload_ids(ids[at..].iter().take(RUN));
            view.routes.copies.preload(likely.iter().map(|chunk| chunk.index()));
        }
        if delegates.of(id).is_some() {
            batch.push(
                &Location { found: true, retry: true, ..Location::default() },
                &answer,
                None,
            );
            continue;
        }
        let preference = Preference { zone, first: firsts.get(at).copied().flatten() };
        let query = Query { cost: request.costs.get(at).copied(), preference, ..query };
        let (rest, view) = outline(tables, id, query, &mut answer);
        batch.push(&rest, &answer, view);
        if batch.encoded_len() > max_bytes {
            return Err(Refusal::AnswerTooLarge(max_bytes));
        }
        open.extend(rest.retry.then_some(at));
    }
    Ok((batch, open))
}

fn check_batch(
    BatchLocateRequest { chunk_ids, costs, .. }: &BatchLocateRequest,
) -> Result<(), BadField> {
    if chunk_ids.len() > MAX_BATCH {
        let problem = format!("has {} IDs, and the limit is {MAX_BATCH}", chunk_ids.len());
        return Err(BadField::new("chunk_ids", problem));
    } else if !costs.is_empty() && costs.len() != chunk_ids.len() {
        let problem = format!("must have none or {}, and has {}", chunk_ids.len(), costs.len());
        return Err(BadField::new("costs", problem));
    }
    for (index, id) in chunk_ids.iter().enumerate() {
        check_id("", id).map_err(|bad| bad.within("chunk_ids", index))?;
    }
    for (index, &cost) in costs.iter().enumerate() {
        check_amount("", cost).map_err(|bad| bad.within("costs", index))?;
    }
    Ok(())
}
