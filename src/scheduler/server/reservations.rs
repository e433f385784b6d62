//! `ReservationService`.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tonic::{Request, Response, Status, Streaming};

use super::{error::Refusal, leader::Leader, node::Node};
use crate::{
    api::{reservation_service_server::ReservationService, *},
    scheduler::core::{
        cluster::{Command, Deal},
        inspect,
    },
};

#[tonic::async_trait]
impl ReservationService for Node {
    async fn reserve(
        &self,
        request: Request<Streaming<ReserveRequest>>,
    ) -> Result<Response<BoxStream<'static, Result<ReserveResponse, Status>>>, Status> {
        let leader = self.leader().await?;
        let requests = request.into_inner().take_until(leader.ended.clone().cancelled_owned());
        let ended = leader.ended.clone();
        let responses = requests.and_then(move |request| {
            let leader = Arc::clone(&leader);
            async move { Ok(negotiate(&leader, request).await?) }
        });
        let cut_short = futures::stream::once(async move {
            ended.is_cancelled().then(|| Err(Refusal::NotLeading.into()))
        });
        Ok(responses.chain(cut_short.filter_map(std::future::ready)).boxed().into())
    }

    async fn list_reservations(
        &self,
        request: Request<ListReservationsRequest>,
    ) -> Result<Response<ListReservationsResponse>, Status> {
        let leader = self.leader().await?;
        let page = leader
            .driver
            .ask(move |cluster, _| inspect::list_reservations(&cluster.view(), request.get_ref()));
        Ok(page.await?.into())
    }

    async fn release_reservation(
        &self,
        request: Request<ReleaseReservationRequest>,
    ) -> Result<Response<ReleaseReservationResponse>, Status> {
        let command = Command::ReleaseReservation(request.into_inner().name);
        self.leader().await?.writer.execute(command).await?;
        Ok(ReleaseReservationResponse {}.into())
    }
}

async fn negotiate(leader: &Leader, request: ReserveRequest) -> Result<ReserveResponse, Refusal> {
    let deal = leader.driver.change(|cluster, now| cluster.negotiate(request, now));
    let Deal { response, name, bids } = deal.await??;
    let promised = bids.len();
    if promised > 0 && leader.writer.execute(Command::Confirm { name, bids }).await? < promised {
        return Err(Refusal::Lapsed);
    }
    Ok(response)
}
