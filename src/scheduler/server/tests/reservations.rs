//! `ReservationService` over gRPC. What is offered, and why, is tested in `cluster`.

use std::time::SystemTime;

use super::*;
use crate::api::{offer::Kind as Offered, reservation_service_client::ReservationServiceClient};

const JOB: &str = "job";

/// One `Reserve` stream.
pub struct Job {
    requests: mpsc::Sender<ReserveRequest>,
    responses: Streaming<ReserveResponse>,
}

impl Job {
    pub async fn ask(&mut self, request: ReserveRequest) -> Result<ReserveResponse, Status> {
        drop(self.requests.send(request).await);
        let response = timeout(PATIENCE, self.responses.message()).await.expect("nothing came");
        Ok(response?.expect("the stream ended without a status"))
    }

    /// The IDs of the bids that every one of `ids` must get.
    pub async fn bids(&mut self, ids: &[String]) -> Vec<u64> {
        let offers = self.ask(wanting(ids, Duration::from_hours(1))).await.unwrap().offers;
        let bid_id = |offer: Offer| match offer.kind {
            Some(Offered::Bid(bid)) => bid.bid_id,
            other => panic!("{other:?} is no bid"),
        };
        offers.into_iter().map(bid_id).collect()
    }

    /// Returns those that had lapsed.
    pub async fn confirm(&mut self, bids: &[u64]) -> Vec<u64> {
        let request =
            ReserveRequest { name: JOB.into(), confirm: bids.into(), ..Default::default() };
        self.ask(request).await.unwrap().lapsed
    }
}

impl Rig {
    fn reservations(&self) -> ReservationServiceClient<Connection> {
        ReservationServiceClient::new(self.connection())
    }

    pub async fn job(&self) -> Job {
        self.until(|_| true).await;
        let (requests, queued) = mpsc::channel(1);
        let responses = self.reservations().reserve(ReceiverStream::new(queued)).await.unwrap();
        Job { requests, responses: responses.into_inner() }
    }

    /// Waits until the only reservation has this many objects, of which so many are ready.
    pub async fn until_reserved(&self, objects: u64, ready: u64) {
        let is_so = |found: &Reservation| (found.objects, found.ready) == (objects, ready);
        eventually(async || self.listed().await.pop().filter(is_so)).await;
    }

    async fn listed(&self) -> Vec<Reservation> {
        let page = self.reservations().list_reservations(ListReservationsRequest::default()).await;
        page.unwrap().into_inner().reservations
    }

    async fn release(&self) -> Result<(), Status> {
        let request = ReleaseReservationRequest { name: JOB.into() };
        self.reservations().release_reservation(request).await.map(drop)
    }
}

/// Makes each of [`names`] an on-demand object.
pub fn on_demand(settings: &mut Settings) {
    settings.datasets = vec![toml::from_str("prefix = 'chunk-'\non_demand = true").unwrap()];
}

fn wanting(ids: &[String], duration: Duration) -> ReserveRequest {
    let want = |chunk: Chunk| Want {
        chunk_id: chunk.id,
        size_bytes: chunk.size_bytes,
        end_time: Some((SystemTime::now() + duration).into()),
        ..Want::default()
    };
    let wants = chunks(ids).into_iter().map(want).collect();
    ReserveRequest { name: JOB.into(), wants, ..ReserveRequest::default() }
}

#[tokio::test]
async fn a_job_gets_offers_confirms_some_and_releases_them() {
    let rig = Rig::start(on_demand);
    let _fleet = rig.fleet(2).await;
    rig.settle(2).await;
    let (mut job, ids) = (rig.job().await, names(3));
    let bids = job.bids(&ids).await;
    assert_eq!(rig.listed().await, []);

    let cancel = ReserveRequest { name: JOB.into(), cancel: vec![bids[2]], ..Default::default() };
    job.ask(cancel).await.unwrap();
    assert_eq!(rig.job().await.confirm(&bids).await, [bids[2]]);
    rig.until_reserved(2, 2).await;

    let again = wanting(&[ids[0].clone(), "other".into()], Duration::from_hours(2));
    let offers = job.ask(again).await.unwrap().offers;
    assert!(matches!(offers[0].kind, Some(Offered::Held(_))), "{offers:?}");
    assert!(matches!(offers[1].kind, Some(Offered::Refused(_))), "{offers:?}");

    rig.release().await.unwrap();
    assert_refused(rig.release().await, Code::NotFound, JOB);
    rig.until(|status| status.used_bytes == 0).await;
}

#[tokio::test]
async fn a_reservation_ends_by_the_wall_clock() {
    let rig = Rig::start(|_| {});
    rig.add(&names(1)).await;
    let _worker = rig.join("w", &names(1)).await;
    rig.settle(1).await;
    let request = wanting(&names(1), Duration::from_secs(3));
    let end = SystemTime::try_from(request.wants[0].end_time.unwrap()).unwrap();
    let offers = rig.job().await.ask(request).await.unwrap().offers;
    assert_eq!(offers[0].kind, Some(Offered::Held(Held { worker_id: "w".into() })));
    eventually(async || rig.listed().await.is_empty().then_some(())).await;
    assert!(SystemTime::now() + Duration::from_millis(100) >= end);
}

#[tokio::test]
async fn a_restart_keeps_what_was_confirmed_and_lapses_what_was_not() {
    let rig = Rig::start(on_demand);
    let _fleet = rig.fleet(1).await;
    rig.settle(1).await;
    let mut job = rig.job().await;
    let bids = job.bids(&names(3)).await;
    job.confirm(&bids[..2]).await;

    let rig = rig.restart().await;
    assert_eq!(job.responses.message().await.unwrap_err().code(), Code::Unavailable);
    rig.until_reserved(2, 0).await;
    let early = rig.job().await.ask(wanting(&names(1), PATIENCE)).await;
    assert_refused(early, Code::Unavailable, "warm_up");

    let _worker = rig.join("w0", &names(1)).await.obey();
    rig.until_reserved(2, 2).await;
    assert_eq!(rig.job().await.confirm(&bids[2..]).await, bids[2..]);
}

#[tokio::test]
async fn a_bad_request_names_its_field_and_reserves_nothing() {
    let rig = Rig::start(on_demand);
    let _fleet = rig.fleet(1).await;
    let refuses = async |field, spoil: fn(&mut ReserveRequest)| {
        let mut request = wanting(&names(2), PATIENCE);
        spoil(&mut request);
        assert_refused(rig.job().await.ask(request).await, Code::InvalidArgument, field);
    };
    fn at(seconds: i64) -> Option<prost_types::Timestamp> {
        Some(prost_types::Timestamp { seconds, nanos: i32::MAX })
    }
    refuses("name", |request| request.name.clear()).await;
    refuses("wants", |request| request.wants.resize(10_001, Want::default())).await;
    refuses("confirm", |request| request.confirm = vec![1; 10_001]).await;
    refuses("wants[1].chunk_id", |request| request.wants[1].chunk_id.push('\n')).await;
    refuses("wants[1].zone", |request| request.wants[1].zone.push('\0')).await;
    refuses("wants[1].size_bytes", |request| request.wants[1].size_bytes = Some(u64::MAX)).await;
    refuses("wants[1].end_time", |request| request.wants[1].end_time = None).await;
    refuses("in the future", |request| request.wants[1].end_time = at(i64::MIN)).await;
    refuses("30 days", |request| request.wants[1].end_time = at(i64::MAX)).await;
    refuses("after start_time", |request| request.wants[1].start_time = at(i64::MAX)).await;
    assert_eq!(rig.listed().await, []);
}
