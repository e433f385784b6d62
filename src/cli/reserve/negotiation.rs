//! The three steps of a reservation, one page of objects at a time.

use std::{collections::HashSet, error::Error, io, time::SystemTime};

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;
use tonic::{Code, Response, Status};

use super::summary::ReservationSummary;
use crate::{
    api::{
        Bid, ListReservationsRequest, Reservation, ReserveRequest, ReserveResponse, Want,
        offer::Kind, reservation_service_client::ReservationServiceClient,
    },
    cli::shared::patience::Patience,
    client::{Connection, paging},
    scheduler::core::cluster::MAX_WANTS,
};

/// How often to ask for an object whose bids lapse, as they do when the scheduler restarts.
const ATTEMPTS: usize = 4;
/// A page of offers with the longest worker IDs fits in this.
const MAX_RESPONSE_BYTES: usize = 16 << 20;

pub struct Negotiation {
    client: ReservationServiceClient<Connection>,
    patience: Patience,
    pub summary: ReservationSummary,
}

impl Negotiation {
    pub fn new(connection: Connection, name: String, end: SystemTime) -> Self {
        let client =
            ReservationServiceClient::new(connection).max_decoding_message_size(MAX_RESPONSE_BYTES);
        Self { client, patience: Patience::default(), summary: ReservationSummary::new(name, end) }
    }

    /// Confirms every bid.
    pub async fn reserve_all(
        &mut self,
        mut wants: impl Iterator<Item = io::Result<Want>>,
        bar: ProgressBar,
    ) -> anyhow::Result<()> {
        // A scheduler answers this while it warms up, and so earns the patience to finish that.
        self.send(ReserveRequest::default()).await?;
        let text_bytes = |want: &io::Result<Want>| {
            want.as_ref().map_or(0, |want| want.chunk_id.len() + want.zone.len())
        };
        loop {
            let page = paging::page(&mut wants.by_ref().take(MAX_WANTS), text_bytes);
            let count = page.len() as u64;
            if count == 0 {
                return Ok(());
            }
            self.reserve(page.into_iter().collect::<Result<_, _>>()?).await?;
            bar.inc(count);
        }
    }

    /// How far the reservation has got, unless it has ended.
    pub async fn look_up(&mut self) -> Result<Option<Reservation>, Status> {
        let prefix = self.summary.name.clone();
        let request = ListReservationsRequest { prefix, page_size: 1, page_token: String::new() };
        let page = self.client.list_reservations(request).await?.into_inner();
        Ok(page.reservations.into_iter().find(|found| found.name == self.summary.name))
    }

    async fn reserve(&mut self, mut wants: Vec<Want>) -> anyhow::Result<()> {
        for _ in 0..ATTEMPTS {
            wants = self.round(wants).await?;
            if wants.is_empty() {
                return Ok(());
            }
        }
        bail!("the scheduler's bids keep lapsing before they can be confirmed")
    }

    /// Asks for offers and confirms the bids. Returns the wants that must be asked for again.
    async fn round(&mut self, wants: Vec<Want>) -> anyhow::Result<Vec<Want>> {
        let request = ReserveRequest { wants: wants.clone(), ..ReserveRequest::default() };
        let Some(ReserveResponse { offers, .. }) = self.send(request).await? else {
            return Ok(wants);
        };
        ensure!(offers.len() == wants.len(), "the scheduler didn't answer for every object");
        let mut bids = Vec::new();
        for (want, offer) in wants.into_iter().zip(offers) {
            match offer.kind.context("the scheduler made an offer of an unknown kind")? {
                Kind::Held(_) => self.summary.count_held(),
                Kind::Bid(bid) => bids.push((want, bid)),
                Kind::Refused(refused) => self.summary.count_refused(want.chunk_id, refused),
            }
        }
        let confirm = bids.iter().map(|(_, bid)| bid.bid_id).collect();
        let answer = self.send(ReserveRequest { confirm, ..ReserveRequest::default() }).await?;
        let lapsed = answer.map(|answer| HashSet::<u64>::from_iter(answer.lapsed));
        let stands = |bid: &Bid| lapsed.as_ref().is_some_and(|ids| !ids.contains(&bid.bid_id));
        let (confirmed, again): (Vec<_>, _) = bids.into_iter().partition(|(_, bid)| stands(bid));
        confirmed.iter().for_each(|(_, bid)| self.summary.count_confirmed(bid));
        Ok(again.into_iter().map(|(want, _)| want).collect())
    }

    /// Each request has a stream of its own, so that it can be repeated with another scheduler.
    /// `None` if bids lapsed while they were being stored.
    async fn send(&mut self, request: ReserveRequest) -> Result<Option<ReserveResponse>, Status> {
        let request = ReserveRequest { name: self.summary.name.clone(), ..request };
        let call = async || {
            let responses = self.client.reserve(tokio_stream::once(request.clone())).await?;
            match responses.into_inner().message().await {
                Ok(Some(response)) => Ok(Response::new(Some(response))),
                Err(status) if status.code() == Code::Aborted => Ok(Response::new(None)),
                // A status with a cause is the connection's, not the scheduler's.
                Err(status) if status.source().is_none() => Err(status),
                _ => Err(Status::unavailable("the scheduler's answer broke off")),
            }
        };
        self.patience.call(call).await
    }
}
