//! What became of a manifest's objects.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use serde::{Serialize, Serializer};

use crate::{
    api::{Bid, RefusalReason, Refused},
    cli::shared::{exit::Exit, output},
    text::human,
};

#[derive(Serialize)]
pub struct ReservationSummary {
    pub name: String,
    #[serde(serialize_with = "as_text")]
    end_time: SystemTime,
    held: u64,
    confirmed: u64,
    /// The latest among the confirmed bids.
    #[serde(serialize_with = "as_text")]
    ready_time: SystemTime,
    /// How many can be read, as `--wait` last saw it.
    pub ready: Option<u64>,
    /// By the reason's name in the contract.
    refused: BTreeMap<&'static str, Refusals>,
}

#[derive(Serialize)]
struct Refusals {
    objects: u64,
    message: String,
    /// The first of them.
    example: String,
}

impl ReservationSummary {
    pub fn new(name: String, end_time: SystemTime) -> Self {
        let (ready_time, refused) = (SystemTime::now(), BTreeMap::new());
        Self { name, end_time, held: 0, confirmed: 0, ready_time, ready: None, refused }
    }

    pub fn reserved(&self) -> u64 {
        self.held + self.confirmed
    }

    pub fn count_held(&mut self) {
        self.held += 1;
    }

    pub fn count_confirmed(&mut self, bid: &Bid) {
        self.confirmed += 1;
        if let Some(Ok(time)) = bid.ready_time.map(SystemTime::try_from) {
            self.ready_time = self.ready_time.max(time.min(self.end_time));
        }
    }

    pub fn count_refused(&mut self, example: String, refused: Refused) {
        let refusals = self.refused.entry(refused.reason().as_str_name());
        refusals.or_insert(Refusals { objects: 0, message: refused.message, example }).objects += 1;
    }

    pub fn print(&self) -> anyhow::Result<()> {
        if self.reserved() > 0 {
            output::line(format_args!(
                "Reserved {} as {} until {}: {} held, {} to fetch{}.",
                human::counted(self.reserved(), "object"),
                output::safe(&self.name),
                human::time(self.end_time),
                human::count(self.held),
                human::count(self.confirmed),
                self.estimate(),
            ))?;
        }
        if self.refused.is_empty() {
            return Ok(());
        }
        let rows = self.refused.values().map(|Refusals { objects, message, example }| {
            [human::count(*objects), example.clone(), message.clone()]
        });
        output::table([">REFUSED", "SUCH AS", "BECAUSE"], rows)
    }

    /// Fails if anything was refused.
    pub fn verdict(&self) -> Result<(), Exit> {
        let refused: u64 = self.refused.values().map(|refusals| refusals.objects).sum();
        let asked = human::counted(refused + self.reserved(), "object");
        let text = format!("refused {} of {asked}", human::count(refused));
        let unknown = self.refused.get(RefusalReason::UnknownChunk.as_str_name());
        match refused {
            0 => Ok(()),
            _ if unknown.is_some_and(|ids| ids.objects == refused) => Err(Exit::NotFound(text)),
            _ => Err(Exit::Attention(text)),
        }
    }

    fn estimate(&self) -> String {
        match self.ready_time.duration_since(SystemTime::now()) {
            Ok(left) if left >= Duration::from_secs(1) => {
                format!(" in about {}", human::duration(left))
            }
            _ => String::new(),
        }
    }
}

fn as_text<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&human::time(*time))
}
