//! The progress of each reservation.

use std::ops::Bound;

use super::view::{View, timestamp};
use crate::{
    api::{ListReservationsRequest, ListReservationsResponse, Reservation},
    routing::table::{ChunkCopy, ChunkIx, Intent, State},
    scheduler::core::{demand::Claim, policy::Time},
};

const PAGE_SIZE: usize = 1000;
/// A page ends after this many objects, since listing blocks the main loop.
const OBJECTS_PER_PAGE: u64 = 1_000_000;

pub fn list_reservations(
    view: &View,
    request: &ListReservationsRequest,
) -> ListReservationsResponse {
    let ListReservationsRequest { prefix, page_size, page_token } = request;
    let size = if *page_size == 0 { PAGE_SIZE } else { PAGE_SIZE.min(*page_size as usize) };
    let from = (Bound::Included(prefix.max(page_token).as_str()), Bound::Unbounded);
    let named = view.reservations.by_name().range::<str, _>(from);
    let (mut page, mut objects) = (ListReservationsResponse::default(), 0);
    for (name, chunks) in named.take_while(|(name, _)| name.starts_with(prefix)) {
        if page.reservations.len() == size || objects >= OBJECTS_PER_PAGE {
            page.next_page_token = name.to_string();
            break;
        }
        let reservation = reservation(view, name, chunks.iter().copied());
        objects += reservation.objects;
        page.reservations.push(reservation);
    }
    page
}

fn reservation(view: &View, name: &str, chunks: impl Iterator<Item = ChunkIx>) -> Reservation {
    let mut sum = Reservation { name: name.to_owned(), ..Reservation::default() };
    let mut end = Time::ZERO;
    for chunk in chunks {
        for claim in view.reservations.claims().on(chunk).iter().filter(|c| *c.name == *name) {
            let is_ready = copies_for(view, chunk, claim).any(|copy| {
                copy.state == State::Held && view.fleet.workers()[copy.worker].is_routable()
            });
            let entry = view.catalog.entry(chunk);
            sum.objects += 1;
            if entry.is_routed() {
                sum.bytes = sum.bytes.saturating_add(entry.size);
            }
            if is_ready {
                sum.ready += 1;
            } else if view.delivery.backoffs().last_failure(chunk).is_some() {
                sum.failing += 1;
            } else if view.plan_is_current() && is_unplaced(view, chunk, claim) {
                sum.unplaced += 1;
            }
            end = end.max(claim.end);
        }
    }
    Reservation { end_time: Some(timestamp(end)), ..sum }
}

fn is_unplaced(view: &View, chunk: ChunkIx, claim: &Claim) -> bool {
    if view.catalog.entry(chunk).is_routed() {
        !copies_for(view, chunk, claim).any(|copy| copy.intent == Intent::Reserved)
    } else {
        view.delivery.measurer(chunk).is_none()
    }
}

fn copies_for<'a>(
    view: &'a View,
    chunk: ChunkIx,
    claim: &Claim,
) -> impl Iterator<Item = &'a ChunkCopy> {
    let zone = claim.zone();
    view.plan()
        .copies
        .of(chunk)
        .iter()
        .filter(move |copy| zone.is_none_or(|zone| zone == view.plan().member(copy.worker).zone))
}
