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
}

impl Node {
    async fn execute(&self, command: Command) -> Result<usize, Refusal> {
        self.leader().await?.writer.execute(command).await
    }
}
