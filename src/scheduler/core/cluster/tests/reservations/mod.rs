//! What jobs are offered, and that what they confirm is kept.

mod keeping;
mod offers;

use std::{ops::Range, time::Duration};

use super::rig::{FOREVER, SIZE, World, chunks, copies, in_zone, room_for, secs};
use crate::{
    api::{
        Bid, Hello, ListReservationsRequest, RefusalReason, Reservation, ReserveRequest,
        ReserveResponse, Want, offer::Kind,
    },
    scheduler::core::{
        cluster::{Command, Config, Deal, Rejection, Time},
        inspect,
        policy::Dataset,
    },
};

const HOUR: Duration = Duration::from_hours(1);

/// One copy of each catalog chunk, and objects on demand under `o`.
fn config() -> Config {
    let mut config = copies(1);
    let catalog = config.policy.datasets[0].clone();
    config.policy.datasets.push(Dataset { prefix: "o".into(), on_demand: true, ..catalog });
    config
}

fn fleet(workers: impl Into<Vec<Hello>>) -> World {
    World::settled_on(config(), workers.into(), Vec::new())
}

fn alike(workers: usize) -> World {
    fleet(vec![Hello::default(); workers])
}

fn stamp(time: Time) -> Option<prost_types::Timestamp> {
    Some((std::time::UNIX_EPOCH + time).into())
}

/// For the first hour.
fn want(id: &str) -> Want {
    Want { chunk_id: id.into(), size_bytes: Some(SIZE), end_time: stamp(HOUR), ..Want::default() }
}

/// `o0`, `o1` and so on.
fn objects(numbers: Range<usize>) -> Vec<Want> {
    numbers.map(|number| want(&format!("o{number}"))).collect()
}

fn bids(offers: &[Kind]) -> Vec<Bid> {
    let bid = |offer: &Kind| if let Kind::Bid(bid) = offer { Some(bid.clone()) } else { None };
    offers.iter().filter_map(bid).collect()
}

fn refusals(offers: &[Kind]) -> Vec<RefusalReason> {
    let reason =
        |offer: &Kind| if let Kind::Refused(no) = offer { Some(no.reason()) } else { None };
    offers.iter().filter_map(reason).collect()
}

impl World {
    /// One request, as the server handles it.
    fn negotiate(&mut self, name: &str, request: ReserveRequest) -> ReserveResponse {
        let request = ReserveRequest { name: name.into(), ..request };
        let Deal { response, name, bids } = self.cluster.negotiate(request, self.now).unwrap();
        self.execute(Command::Confirm { name, bids }).unwrap();
        response
    }

    fn ask(&mut self, name: &str, wants: Vec<Want>) -> Vec<Kind> {
        let offers = self.negotiate(name, ReserveRequest { wants, ..Default::default() }).offers;
        offers.into_iter().map(|offer| offer.kind.unwrap()).collect()
    }

    /// Returns how many had lapsed.
    fn confirm(&mut self, name: &str, offers: &[Kind]) -> usize {
        let confirm = bids(offers).iter().map(|bid| bid.bid_id).collect();
        self.negotiate(name, ReserveRequest { confirm, ..Default::default() }).lapsed.len()
    }

    fn reserve_all(&mut self, name: &str, wants: Vec<Want>) -> Vec<Kind> {
        let offers = self.ask(name, wants);
        assert_eq!(self.confirm(name, &offers), 0);
        offers
    }

    fn release(&mut self, name: &str) {
        self.execute(Command::ReleaseReservation(name.into())).unwrap();
    }

    fn reservations(&self) -> Vec<Reservation> {
        inspect::list_reservations(&self.cluster.view(), &ListReservationsRequest::default())
            .reservations
    }

    /// Of the first reservation: its objects, and those that are ready, failing and unplaced.
    fn progress(&self) -> [u64; 4] {
        let Reservation { objects, ready, failing, unplaced, .. } = self.reservations()[0];
        [objects, ready, failing, unplaced]
    }

    fn holder(&self, id: &str) -> String {
        let [worker] = self.replicas(id)[..] else { panic!("{id}: {:?}", self.replicas(id)) };
        format!("w{worker}")
    }
}
