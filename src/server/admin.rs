//! `AdminService`. Each call is a few lines; the work is the leader's.

use tonic::{Request, Response, Status};

use super::{Node, error::Refusal, listing, unblock};
use crate::{
    cluster::Command,
    proto::{admin_service_server::AdminService, *},
};

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl AdminService for Node {
    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        Ok(self.leader().await?.status().await?.into())
    }

    async fn add_chunks(&self, request: Request<AddChunksRequest>) -> Reply<AddChunksResponse> {
        let added = self.execute(Command::AddChunks(request.into_inner().chunks)).await?;
        Ok(AddChunksResponse { added: added as u32 }.into())
    }

    async fn remove_chunks(
        &self,
        request: Request<RemoveChunksRequest>,
    ) -> Reply<RemoveChunksResponse> {
        let removed = self.execute(Command::RemoveChunks(request.into_inner().chunk_ids)).await?;
        Ok(RemoveChunksResponse { removed: removed as u32 }.into())
    }

    async fn list_chunks(&self, request: Request<ListChunksRequest>) -> Reply<ListChunksResponse> {
        let leader = self.leader().await?;
        let table = leader.driver.ask(|cluster, _| cluster.routes().table).await?;
        Ok(unblock(move || listing::page(&table, leader.id, request.get_ref())).await?.into())
    }

    async fn run_epoch(&self, request: Request<RunEpochRequest>) -> Reply<RunEpochResponse> {
        let leader = self.leader().await?;
        let summary = if request.get_ref().dry_run {
            leader.rehearse(|mut cluster, now| cluster.end_epoch(now)).await?
        } else {
            let summary = leader.end_epoch().await?;
            leader.writer.save().await?;
            summary
        };
        let (epoch, plan) = (summary.epoch, summary.plan);
        let (fetches, fetch_bytes, drops) = (plan.fetches(), plan.fetch_bytes(), plan.drops());
        Ok(RunEpochResponse { epoch, fetches, fetch_bytes, drops }.into())
    }

    async fn list_workers(&self, _: Request<ListWorkersRequest>) -> Reply<ListWorkersResponse> {
        Err(Status::unimplemented("ListWorkers"))
    }

    async fn inspect_chunks(
        &self,
        _: Request<InspectChunksRequest>,
    ) -> Reply<InspectChunksResponse> {
        Err(Status::unimplemented("InspectChunks"))
    }

    async fn explain_chunk(&self, _: Request<ExplainChunkRequest>) -> Reply<ExplainChunkResponse> {
        Err(Status::unimplemented("ExplainChunk"))
    }

    async fn list_epochs(&self, _: Request<ListEpochsRequest>) -> Reply<ListEpochsResponse> {
        Err(Status::unimplemented("ListEpochs"))
    }

    async fn preview_plan(&self, _: Request<PreviewPlanRequest>) -> Reply<PreviewPlanResponse> {
        Err(Status::unimplemented("PreviewPlan"))
    }

    async fn drain_worker(&self, _: Request<DrainWorkerRequest>) -> Reply<DrainWorkerResponse> {
        Err(Status::unimplemented("DrainWorker"))
    }

    async fn undrain_worker(
        &self,
        _: Request<UndrainWorkerRequest>,
    ) -> Reply<UndrainWorkerResponse> {
        Err(Status::unimplemented("UndrainWorker"))
    }

    async fn forget_worker(&self, _: Request<ForgetWorkerRequest>) -> Reply<ForgetWorkerResponse> {
        Err(Status::unimplemented("ForgetWorker"))
    }

    async fn release_orphans(
        &self,
        _: Request<ReleaseOrphansRequest>,
    ) -> Reply<ReleaseOrphansResponse> {
        Err(Status::unimplemented("ReleaseOrphans"))
    }

    async fn pause_movement(
        &self,
        _: Request<PauseMovementRequest>,
    ) -> Reply<PauseMovementResponse> {
        Err(Status::unimplemented("PauseMovement"))
    }

    async fn resume_movement(
        &self,
        _: Request<ResumeMovementRequest>,
    ) -> Reply<ResumeMovementResponse> {
        Err(Status::unimplemented("ResumeMovement"))
    }
}

impl Node {
    async fn execute(&self, command: Command) -> Result<usize, Refusal> {
        self.leader().await?.writer.execute(command).await
    }
}
