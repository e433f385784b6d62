//! A scheduler that sends the table that it is given, and keeps what routers report.

use std::sync::MutexGuard;

use tonic::{Request, Response, Status, codegen::BoxStream, service::Routes};

use super::*;
use crate::api::{
    router_service_server::{RouterService, RouterServiceServer},
    *,
};

#[derive(Default)]
pub struct State {
    /// Without one it sends only heartbeats, as a scheduler does while it warms up.
    pub table: Option<WatchRoutesResponse>,
    /// Chunks of the catalog that the table lacks.
    pub acknowledged: Vec<&'static str>,
    pub refuses_lookups: bool,
    /// Lookups are answered once it is cancelled.
    pub holds_lookups: Option<CancellationToken>,
    pub accesses: u64,
    pub cost: f64,
    pub outcomes: Vec<WorkerOutcome>,
    pub contradicted: Vec<String>,
    pub unconfirmed: Vec<String>,
}

#[derive(Clone)]
pub struct Scheduler(Arc<Mutex<State>>);

impl Scheduler {
    pub fn start(table: Option<WatchRoutesResponse>) -> (Self, Connection) {
        let this = Self(Arc::new(Mutex::new(State { table, ..State::default() })));
        let app = Routes::new(RouterServiceServer::new(this.clone())).into_axum_router();
        (this, Connection::new(&serve(app)).unwrap())
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl RouterService for Scheduler {
    async fn batch_locate(
        &self,
        request: Request<BatchLocateRequest>,
    ) -> Answer<BatchLocateResponse> {
        let hold = self.state().holds_lookups.clone();
        if let Some(hold) = hold {
            hold.cancelled().await;
        }
        let (mut state, request) = (self.state(), request.into_inner());
        if state.refuses_lookups {
            return Err(Status::resource_exhausted("it is busy"));
        }
        state.accesses += u64::from(!request.peek);
        let locations = request.chunk_ids.iter().map(|id| Location {
            found: id.starts_with("lake/") || state.acknowledged.contains(&id.as_str()),
            read_through: id.starts_with("lake/").then(Endpoint::default),
            ..Location::default()
        });
        Ok(BatchLocateResponse { locations: locations.collect(), epoch: 0 }.into())
    }

    async fn report_accesses(
        &self,
        request: Request<ReportAccessesRequest>,
    ) -> Answer<ReportAccessesResponse> {
        let (mut state, report) = (self.state(), request.into_inner());
        state.accesses += report.counts.values().sum::<u64>();
        state.cost += report.costs.values().sum::<f64>();
        state.outcomes.extend(report.outcomes);
        state.contradicted.extend(report.contradicted_workers);
        state.unconfirmed.extend(report.unconfirmed_workers);
        Ok(ReportAccessesResponse::default().into())
    }

    /// Sends each table once, as a snapshot.
    async fn watch_routes(
        &self,
        _: Request<WatchRoutesRequest>,
    ) -> Answer<BoxStream<WatchRoutesResponse>> {
        let updates = stream::unfold((self.clone(), None), async |(this, sent)| {
            sleep(POLL).await;
            let table = this.state().table.clone();
            let news = table.clone().filter(|_| table != sent).unwrap_or_default();
            Some((Ok(news), (this, table)))
        });
        Ok(updates.boxed().into())
    }
}
