//! `AdminService`, whose calls delegate to the leader.

use tonic::{Request, Response, Status};

use super::{error::Refusal, inspect, listing, node::Node, unblock::unblock};
use crate::{
    api::{admin_service_server::AdminService, id::check_id, *},
    scheduler::core::{
        cluster::{Applied, Command, ORPHANS_PER_RECORD},
        inspect::explain,
    },
};

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl AdminService for Node {
    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        Ok(self.leader().await?.status().await?.into())
    }

    async fn add_chunks(&self, request: Request<AddChunksRequest>) -> Reply<AddChunksResponse> {
        let AddChunksRequest { chunks, replace } = request.into_inner();
        self.delegates.check_own(chunks.iter().map(|chunk| &chunk.id))?;
        let command = if replace { Command::ReplaceChunks } else { Command::AddChunks };
        let Applied { count, replaced, amended } =
            self.leader().await?.writer.apply(command(chunks)).await?;
        let [added, replaced, amended] = [count, replaced, amended].map(|count| count as u32);
        Ok(AddChunksResponse { added, replaced, amended }.into())
    }

    async fn remove_chunks(
        &self,
        request: Request<RemoveChunksRequest>,
    ) -> Reply<RemoveChunksResponse> {
        let RemoveChunksRequest { chunk_ids, ignore_delegation, purge_prefix } =
            request.into_inner();
        self.delegates
            .check_own(chunk_ids.iter().chain(&purge_prefix).filter(|_| !ignore_delegation))?;
        if let Some(prefix) = purge_prefix {
            decide(self, Command::PurgePrefix(prefix)).await?;
        }
        let removed = execute(self, Command::RemoveChunks(chunk_ids)).await?;
        Ok(RemoveChunksResponse { removed: removed as u32 }.into())
    }

    async fn list_chunks(&self, request: Request<ListChunksRequest>) -> Reply<ListChunksResponse> {
        let ListChunksRequest { prefix, ignore_delegation, .. } = request.get_ref();
        self.delegates.check_own((!ignore_delegation).then_some(prefix))?;
        let leader = self.leader().await?;
        let catalog = leader.driver.ask(|cluster, _| cluster.view().catalog.clone()).await?;
        Ok(unblock(move || listing::page(&catalog, leader.id, request.get_ref())).await?.into())
    }

    async fn run_epoch(&self, request: Request<RunEpochRequest>) -> Reply<RunEpochResponse> {
        let leader = self.leader().await?;
        let summary = if request.get_ref().dry_run {
            leader.preview(|snapshot, now| snapshot.end_epoch(now)).await?
        } else {
            let summary = leader.end_epoch().await?;
            leader.writer.save().await?;
            summary
        };
        let (epoch, plan) = (summary.epoch, summary.plan);
        let (fetches, fetch_bytes, drops) = (plan.fetches(), plan.fetch_bytes(), plan.drops());
        Ok(RunEpochResponse { epoch, fetches, fetch_bytes, drops }.into())
    }

    async fn list_workers(
        &self,
        request: Request<ListWorkersRequest>,
    ) -> Reply<ListWorkersResponse> {
        let leader = self.leader().await?;
        let history = leader.driver.history().clone();
        let page = leader.inspect(move |view| {
            let loads = history.lock().recent_loads();
            let mut page = inspect::workers(view, request.get_ref(), &loads);
            let activities = &history.lock().activities;
            page.workers
                .iter_mut()
                .for_each(|it| it.activity = activities.of_worker(&it.worker_id));
            page
        });
        Ok(page.await?.into())
    }

    async fn inspect_chunks(
        &self,
        request: Request<InspectChunksRequest>,
    ) -> Reply<InspectChunksResponse> {
        let leader = self.leader().await?;
        let page = leader.inspect(move |view| inspect::chunks(view, request.get_ref()));
        Ok(page.await?.map_err(Refusal::from)?.into())
    }

    async fn explain_chunk(
        &self,
        request: Request<ExplainChunkRequest>,
    ) -> Reply<ExplainChunkResponse> {
        let id = request.into_inner().chunk_id;
        check_id("chunk_id", &id).map_err(Refusal::from)?;
        self.delegates.check_own([&id])?;
        let leader = self.leader().await?;
        let explained = leader.inspect(|view| explain(view, &id).ok_or(Refusal::NotInCatalog(id)));
        Ok(explained.await??.into())
    }

    async fn get_survival_curve(
        &self,
        _: Request<GetSurvivalCurveRequest>,
    ) -> Reply<GetSurvivalCurveResponse> {
        let points = self.leader().await?.driver.ask(|cluster, _| cluster.survival_curve()).await?;
        Ok(GetSurvivalCurveResponse { points }.into())
    }

    async fn list_epochs(&self, _: Request<ListEpochsRequest>) -> Reply<ListEpochsResponse> {
        let epochs = self.leader().await?.driver.history().lock().epochs.clone().into();
        Ok(ListEpochsResponse { epochs }.into())
    }

    async fn preview_plan(
        &self,
        request: Request<PreviewPlanRequest>,
    ) -> Reply<PreviewPlanResponse> {
        let leader = self.leader().await?;
        let request = request.into_inner();
        let lost_spare_bytes =
            leader.driver.history().lock().activities.spare_bytes_of(&request.remove_worker_ids);
        let preview = leader.preview(|snapshot, now| snapshot.preview(request, now));
        Ok(PreviewPlanResponse { lost_spare_bytes, ..preview.await?.map_err(Refusal::from)? }
            .into())
    }

    async fn drain_worker(
        &self,
        request: Request<DrainWorkerRequest>,
    ) -> Reply<DrainWorkerResponse> {
        let id = request.into_inner().worker_id;
        decide(self, Command::Drain(id.clone())).await?;
        let lost_spare_bytes =
            self.leader().await?.driver.history().lock().activities.spare_bytes_of(&[id]);
        Ok(DrainWorkerResponse { lost_spare_bytes }.into())
    }

    async fn undrain_worker(
        &self,
        request: Request<UndrainWorkerRequest>,
    ) -> Reply<UndrainWorkerResponse> {
        decide(self, Command::Undrain(request.into_inner().worker_id)).await?;
        Ok(UndrainWorkerResponse {}.into())
    }

    async fn forget_worker(
        &self,
        request: Request<ForgetWorkerRequest>,
    ) -> Reply<ForgetWorkerResponse> {
        decide(self, Command::Forget(request.into_inner().worker_id)).await?;
        Ok(ForgetWorkerResponse {}.into())
    }

    async fn release_orphans(
        &self,
        _: Request<ReleaseOrphansRequest>,
    ) -> Reply<ReleaseOrphansResponse> {
        // Workers may keep listing new orphans, so stop at the current count.
        let leader = self.leader().await?;
        let (orphans, mut released) = (leader.status().await?.orphan_chunks, 0);
        for _ in 0..orphans.div_ceil(ORPHANS_PER_RECORD as u64) {
            released += leader.writer.execute(Command::ReleaseOrphans).await? as u64;
        }
        tracing::info!(released, "an operator has released the orphans");
        Ok(ReleaseOrphansResponse { released }.into())
    }

    async fn pause_movement(
        &self,
        _: Request<PauseMovementRequest>,
    ) -> Reply<PauseMovementResponse> {
        decide(self, Command::Pause).await?;
        Ok(PauseMovementResponse {}.into())
    }

    async fn resume_movement(
        &self,
        _: Request<ResumeMovementRequest>,
    ) -> Reply<ResumeMovementResponse> {
        decide(self, Command::Resume).await?;
        Ok(ResumeMovementResponse {}.into())
    }
}

async fn execute(node: &Node, command: Command) -> Result<usize, Refusal> {
    node.leader().await?.writer.execute(command).await
}

/// Executes an operator's command, and logs it.
async fn decide(node: &Node, command: Command) -> Result<usize, Refusal> {
    let changed = execute(node, command.clone()).await?;
    tracing::info!(?command, "an operator's decision is in force");
    Ok(changed)
}
