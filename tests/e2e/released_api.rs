//! A Rust program that was written against the first release still compiles. Never edit these
//! spellings to make a change build: what is new belongs in `chunkherd::api`, or in a new method.

use std::{collections::BTreeMap, num::NonZeroUsize, sync::Arc};

use chunkherd::{
    client::{
        ChunkStore, Connection, LocateError, Location, Router, Spare, StoreError, Worker,
        WorkerBuilder, WorkerError,
    },
    proto::{self, Chunk, Endpoint, Hello},
};
use prost::Name;
use prost_reflect::DescriptorPool;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use crate::support::{Cluster, eventually};

/// Takes each message apart and builds it again with no `..`, and returns the messages' names.
macro_rules! spell_out {
    ($($message:ident { $($field:ident),* })*) => {
        [$({
            let proto::$message { $($field),* } = proto::$message::default();
            assert_eq!(proto::$message { $($field),* }, proto::$message::default());
            proto::$message::full_name()
        }),*]
    };
}

#[test]
fn the_released_descriptors_are_frozen() {
    assert_eq!(
        hex::encode(Sha256::digest(proto::FILE_DESCRIPTOR_SET)),
        "c4c914527bb0680635cb7796e0ec4f3adff511d33d65b648afe51d4e4293af76"
    );
}

#[test]
fn every_released_message_has_exactly_its_released_fields() {
    let spelled = spell_out! {
        AddChunksRequest { chunks }
        AddChunksResponse { added }
        BackupRequest {}
        BackupResponse { data, chunks }
        BatchLocateRequest { chunk_ids, max_replicas, max_fallbacks, peek }
        BatchLocateResponse { locations, epoch }
        Bid { bid_id, worker_id, ready_time, lapse_time }
        Chunk { id, size_bytes, sha256 }
        ChunkStatus {
            chunk_id, size_bytes, dataset, demand_share, replicas, min_replicas, target_replicas,
            trouble
        }
        Delta { epoch, fetch, drop, measure, release, discard, snapshot_spares }
        DrainWorkerRequest { worker_id }
        DrainWorkerResponse {}
        Endpoint { worker_id, address, zone }
        EpochRecord {
            epoch, end_time, accesses, query_imbalance, byte_imbalance, fetches, fetch_bytes, drops,
            movements
        }
        ExplainChunkRequest { chunk_id }
        ExplainChunkResponse { chunk, reasons, workers }
        FetchFailure { chunk_id, reason }
        FetchTrouble { failures, worker_id, reason }
        ForgetWorkerRequest { worker_id }
        ForgetWorkerResponse {}
        GetStatusRequest {}
        GetStatusResponse {
            epoch, chunks, connected_workers, replicas, under_replicated_chunks, unavailable_chunks,
            pending_fetches, pending_drops, settled, warnings, away_workers, catalog_bytes,
            used_bytes, capacity_bytes, orphan_chunks, failing_chunks, paused, warming_up
        }
        GetSurvivalCurveRequest {}
        GetSurvivalCurveResponse { points }
        Held { worker_id }
        Hello { worker_id, address, capacity_bytes, weight, zone, labels, keeps_spares }
        InspectChunksRequest { view, prefix, page_size, page_token }
        InspectChunksResponse { chunks, next_page_token }
        Inventory { chunks, last, spares }
        Leave { permanent }
        ListChunksRequest { prefix, page_size, page_token }
        ListChunksResponse { chunks, next_page_token }
        ListEpochsRequest {}
        ListEpochsResponse { epochs }
        ListReservationsRequest { prefix, page_size, page_token }
        ListReservationsResponse { reservations, next_page_token }
        ListWorkersRequest { prefix, page_size, page_token }
        ListWorkersResponse { workers, next_page_token }
        LocateRequest { chunk_id, max_replicas, max_fallbacks, peek }
        LocateResponse { replicas, fallbacks, epoch, spares, read_through }
        Location { found, replicas, fallbacks, retry, spares, read_through }
        Movement { reason, fetches, fetch_bytes, drops }
        NewWorkers { count, capacity_bytes, weight, zone, labels }
        Offer { kind }
        PauseMovementRequest {}
        PauseMovementResponse {}
        PlanOutline {
            workers, copies, bytes, capacity_bytes, byte_imbalance, fullest_disk, short_chunks,
            missing_bytes
        }
        PreviewPlanRequest { add_workers, remove_worker_ids, replication_factor }
        PreviewPlanResponse { fetches, fetch_bytes, drops, before, after, fits, movements }
        ProbeCount { age_interval, hits, misses }
        RankedWorker { rank, worker_id, zone, copy, reason }
        Refused { reason, message }
        ReleaseOrphansRequest {}
        ReleaseOrphansResponse { released }
        ReleaseReservationRequest { name }
        ReleaseReservationResponse {}
        RemoveChunksRequest { chunk_ids }
        RemoveChunksResponse { removed }
        Report { fetched, dropped, failed, utilization, lost, measured }
        ReportAccessesRequest { counts, first_choices, probes }
        ReportAccessesResponse { unknown_chunks }
        Reservation { name, objects, bytes, ready, failing, unplaced, end_time }
        ReserveRequest { name, wants, confirm, cancel }
        ReserveResponse { offers, lapsed }
        RestoreRequest { data, replace }
        RestoreResponse { chunks }
        ResumeMovementRequest {}
        ResumeMovementResponse {}
        Route { chunk_id, held, outgoing, incoming, on_demand }
        RouteDataset { prefix, on_demand }
        RouteSpares { slot, snapshot, age_interval, probability }
        RouteWorker { slot, endpoint, weight, utilization, presence, excluded_datasets }
        RunEpochRequest { dry_run }
        RunEpochResponse { epoch, fetches, fetch_bytes, drops }
        SpareHint { fallback, probability, age_interval }
        SpareSnapshot { bits }
        SubscribeRequest { kind }
        SubscribeResponse { kind }
        SurvivalPoint { age, probability, probes }
        UndrainWorkerRequest { worker_id }
        UndrainWorkerResponse {}
        Want { chunk_id, start_time, end_time, zone, size_bytes }
        WatchRoutesRequest { current_only }
        WatchRoutesResponse {
            snapshot, complete, epoch, workers, removed_workers, routes, removed_chunks, datasets,
            spares, handicaps
        }
        Welcome { heartbeat_interval, datasets }
        WorkerStatus {
            worker_id, address, zone, labels, weight, capacity_bytes, state, drained, used_bytes,
            copies, query_share, fair_share, utilization, pending_fetches, pending_drops
        }
    };
    let pool = DescriptorPool::decode(proto::FILE_DESCRIPTOR_SET).unwrap();
    let mut released: Vec<_> = (pool.all_messages())
        .filter(|message| message.package_name() == "chunkherd.v1" && !message.is_map_entry())
        .map(|message| message.full_name().to_owned())
        .collect();
    released.sort();
    assert_eq!(released, spelled);
    let _: BTreeMap<String, String> = Hello::default().labels;
}

/// It has every method that `ChunkStore` was released with, and no later one.
struct Store(Mutex<Vec<Chunk>>);

impl ChunkStore for Store {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(self.0.lock().await.clone())
    }

    async fn fetch(&self, chunk: &Chunk) -> Result<(), StoreError> {
        self.0.lock().await.push(chunk.clone());
        Ok(())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.0.lock().await.retain(|chunk| chunk.id != id);
        Ok(())
    }

    fn utilization(&self) -> Option<f64> {
        Some(0.5)
    }

    fn keeps_spares(&self) -> bool {
        false
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(Vec::new())
    }

    async fn release(&self, id: &str) -> Result<(), StoreError> {
        self.remove(id).await
    }

    async fn discard(&self, _: &str) -> Result<(), StoreError> {
        Ok(())
    }

    async fn measure(&self, _: &str) -> Result<u64, StoreError> {
        Err("it has no source".into())
    }
}

#[tokio::test]
async fn a_worker_and_a_router_exchange_the_released_types() {
    let cluster = Cluster::start(&[]).await;
    let chunk = |id: &str| Chunk { id: id.into(), size_bytes: Some(7), sha256: "ab".repeat(32) };
    let chunks = vec![chunk("held"), chunk("fetched")];
    cluster.admin().add_chunks(proto::AddChunksRequest { chunks: chunks.clone() }).await.unwrap();

    let store = Arc::new(Store(Mutex::new(vec![chunk("held")])));
    let builder: WorkerBuilder = Worker::builder("w", "127.0.0.1:1")
        .capacity_bytes(1000)
        .weight(2.0)
        .zone("a")
        .label("disk", "ssd")
        .concurrent_fetches(NonZeroUsize::MIN);
    let connection: Connection = cluster.connection();
    let worker: Worker = builder.start(connection.clone(), Arc::clone(&store));
    let router = Router::start(connection);
    let is_routed =
        |chunk: &Chunk| router.peek(&chunk.id).is_ok_and(|at| at.replicas().count() > 0);
    eventually("both are routed", async || chunks.iter().all(is_routed)).await;
    assert_eq!(store.inventory().await.unwrap(), chunks);

    let location: Result<Location, LocateError> = router.locate("fetched");
    let location = location.unwrap();
    let replicas: Vec<&Endpoint> = location.replicas().collect();
    let endpoint =
        Endpoint { worker_id: "w".into(), address: "127.0.0.1:1".into(), zone: "a".into() };
    assert_eq!(replicas, [&endpoint]);
    let fallback: Option<&Endpoint> = location.fallbacks(3).next();
    let spare: Option<(&Endpoint, Spare)> = location.spares().next();
    let read_through: Option<&Endpoint> = location.read_through().next();
    assert_eq!((fallback, spare, read_through), (None, None, None));

    let left: Result<(), WorkerError> = worker.retire().await;
    assert!(matches!(left, Err(WorkerError::NotReleased(_))), "{left:?}");
}
