//! `chunkherd reservations`: what jobs have been promised.

use std::time::SystemTime;

use super::shared::{connect::ConnectArgs, output, patience::Patience};
use crate::{
    api::{
        ListReservationsRequest, ListReservationsResponse, ReleaseReservationRequest, Reservation,
        reservation_service_client::ReservationServiceClient,
    },
    client::Connection,
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd reservations list
  chunkherd reservations release training-17";

type Client = ReservationServiceClient<Connection>;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show them, and how far each has got
    List {
        /// Only those whose name starts with this
        #[arg(long)]
        prefix: Option<String>,
    },
    /// End one early. Copies that others have reserved stay
    Release {
        /// The reservation's name
        name: String,
    },
}

pub async fn run(Args { action, json, connect }: Args) -> anyhow::Result<()> {
    let mut client = Client::new(connect.connection()?);
    match action {
        Action::List { prefix } => {
            let listing = list(client, prefix.unwrap_or_default()).await?;
            if json { output::message(&listing) } else { print(listing.reservations) }
        }
        Action::Release { name } => {
            let done = format!("Released {}.", output::safe(&name));
            let response = client.release_reservation(ReleaseReservationRequest { name }).await?;
            if json { output::message(response.get_ref()) } else { output::line(done) }
        }
    }
}

async fn list(mut client: Client, prefix: String) -> anyhow::Result<ListReservationsResponse> {
    let mut request = ListReservationsRequest { prefix, ..ListReservationsRequest::default() };
    let (mut listing, mut patience) = (ListReservationsResponse::default(), Patience::default());
    loop {
        let page = patience.call(async || client.list_reservations(request.clone()).await).await?;
        listing.reservations.extend(page.reservations);
        if page.next_page_token.is_empty() {
            return Ok(listing);
        }
        request.page_token = page.next_page_token;
    }
}

fn print(reservations: Vec<Reservation>) -> anyhow::Result<()> {
    if reservations.is_empty() {
        return output::line("There are no reservations.");
    }
    let rows = reservations.into_iter().map(|reservation| {
        let end = reservation.end_time.and_then(|end| SystemTime::try_from(end).ok());
        [
            reservation.name,
            human::count(reservation.objects),
            human::bytes(reservation.bytes),
            human::count(reservation.ready),
            human::count(reservation.failing),
            human::count(reservation.unplaced),
            end.map(human::time).unwrap_or_default(),
        ]
    });
    output::table(["NAME", ">OBJECTS", ">SIZE", ">READY", ">FAILING", ">UNPLACED", "UNTIL"], rows)
}
