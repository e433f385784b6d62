//! `RouterService`, answered from the published tables. Nothing here waits for the driver.

use std::cell::RefCell;

use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::{
    Node,
    error::Refusal,
    tables::{Outcome, Tables},
    unblock, watch,
};
use crate::{
    proto::{router_service_server::RouterService, *},
    routing::{AGE_INTERVALS, Answer, Query},
    table::{BadField, WorkerIx, check_id},
};

const MAX_BATCH: usize = 1000;
const MAX_COUNT: u64 = 1_000_000_000_000_000;
/// The tags and lengths around an endpoint's three strings, at most.
const ENDPOINT_FRAMING: usize = 12;

thread_local! {
    static ANSWER: RefCell<Answer> = RefCell::default();
}

#[tonic::async_trait]
impl RouterService for Node {
    type WatchRoutesStream = ReceiverStream<Result<WatchRoutesResponse, Status>>;

    async fn locate(
        &self,
        request: Request<LocateRequest>,
    ) -> Result<Response<LocateResponse>, Status> {
        let LocateRequest { ref chunk_id, max_replicas, max_fallbacks, peek } = *request.get_ref();
        check_id("chunk_id", chunk_id).map_err(Refusal::from)?;
        let (location, epoch) = {
            let tables = self.tables.load();
            (
                locate(&tables, chunk_id, Query::new(max_replicas, max_fallbacks, peek)),
                tables.epoch(),
            )
        };
        #[cfg(feature = "etcd")]
        let location = {
            let mut locations = [location];
            if locations[0].retry {
                let chunk_ids = vec![chunk_id.clone()];
                let batch = BatchLocateRequest { chunk_ids, max_replicas, max_fallbacks, peek };
                Box::pin(self.ask_leader(request.metadata(), &batch, &mut locations)).await;
            }
            let [location] = locations;
            location
        };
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
        request: Request<BatchLocateRequest>,
    ) -> Result<Response<BatchLocateResponse>, Status> {
        let limit = self.settings.limits.max_message_bytes();
        let response = locate_all(&self.tables.load(), request.get_ref(), limit)?;
        #[cfg(feature = "etcd")]
        let response = {
            let mut response = response;
            self.ask_leader(request.metadata(), request.get_ref(), &mut response.locations).await;
            response
        };
        Ok(response.into())
    }

    async fn report_accesses(
        &self,
        request: Request<ReportAccessesRequest>,
    ) -> Result<Response<ReportAccessesResponse>, Status> {
        let tables = self.tables.clone();
        Ok(unblock(move || count(&tables.load(), request.get_ref())).await?.into())
    }

    async fn watch_routes(
        &self,
        request: Request<WatchRoutesRequest>,
    ) -> Result<Response<Self::WatchRoutesStream>, Status> {
        Ok(watch::start(self, request.get_ref()).await?.into())
    }
}

fn locate(tables: &Tables, id: &str, query: Query) -> Location {
    ANSWER.with_borrow_mut(|answer| match tables.locate(id, query, answer) {
        Outcome::Found(fleet) => {
            let endpoints = |workers: &[WorkerIx]| {
                let mut endpoints = Vec::with_capacity(workers.len());
                endpoints.extend(workers.iter().filter_map(|&w| fleet.endpoint(w).cloned()));
                endpoints
            };
            let (replicas, fallbacks) = (endpoints(&answer.replicas), endpoints(&answer.fallbacks));
            let read_through =
                answer.read_through.first().and_then(|&w| fleet.endpoint(w).cloned());
            let spares = answer.spares.clone();
            Location { found: true, replicas, fallbacks, retry: false, spares, read_through }
        }
        Outcome::NotInCatalog => Location::default(),
        // `found` is false only for a chunk that is known not to be in the catalog.
        Outcome::CannotTell => Location { found: true, retry: true, ..Location::default() },
    })
}

fn locate_all(
    tables: &Tables,
    request: &BatchLocateRequest,
    max_bytes: usize,
) -> Result<BatchLocateResponse, Refusal> {
    let ids = &request.chunk_ids;
    if ids.len() > MAX_BATCH {
        let problem = format!("has {} IDs, and the limit is {MAX_BATCH}", ids.len());
        return Err(BadField::new("chunk_ids", problem).into());
    }
    for (index, id) in ids.iter().enumerate() {
        check_id("", id).map_err(|bad| bad.within("chunk_ids", index))?;
    }
    let query = Query::new(request.max_replicas, request.max_fallbacks, request.peek);
    let (mut locations, mut bytes) = (Vec::with_capacity(ids.len()), 0);
    for id in ids {
        let location = locate(tables, id, query);
        for Endpoint { worker_id, address, zone } in
            location.replicas.iter().chain(&location.fallbacks).chain(&location.read_through)
        {
            bytes += worker_id.len() + address.len() + zone.len() + ENDPOINT_FRAMING;
        }
        if bytes > max_bytes {
            return Err(Refusal::AnswerTooLarge(max_bytes));
        }
        locations.push(location);
    }
    Ok(BatchLocateResponse { locations, epoch: tables.epoch() })
}

fn count(
    tables: &Tables,
    request: &ReportAccessesRequest,
) -> Result<ReportAccessesResponse, Refusal> {
    for (id, &count) in &request.counts {
        check_id("a key of counts", id)?;
        if count > MAX_COUNT {
            return Err(BadField::new(format!("counts[{id:?}]"), "is over 10^15").into());
        }
    }
    for (index, probes) in request.probes.iter().enumerate() {
        let bad =
            |field, problem| Err(BadField::new(field, problem).within("probes", index).into());
        if probes.age_interval as usize >= AGE_INTERVALS {
            return bad("age_interval", format!("must be below {AGE_INTERVALS}"));
        } else if probes.hits.max(probes.misses) > MAX_COUNT {
            return bad("", "has a count of over 10^15".to_owned());
        }
    }
    let view = tables.latest().ok_or(Refusal::Starting)?;
    let mut unknown_chunks = 0;
    for (id, &count) in &request.counts {
        unknown_chunks += u32::from(!view.routes.count(id, count, &view.traffic));
    }
    if !request.first_choices.is_empty() {
        let fleet = &view.routes.fleet;
        for worker in (0..fleet.slots()).map(|slot| WorkerIx(slot as u16)) {
            let count =
                fleet.endpoint(worker).and_then(|e| request.first_choices.get(&e.worker_id));
            view.traffic.count_choices(worker, count.copied().unwrap_or(0));
        }
    }
    request.probes.iter().for_each(|probes| view.traffic.probes.add(probes));
    Ok(ReportAccessesResponse { unknown_chunks })
}
