//! The status page.
//!
//! It is an ordinary client of the admin service, so it shows only what a viewer could ask for, and on a
//! standby it shows the leader's cluster.

mod chart;
mod chunks;
mod fleet;
mod overview;
mod survival;

use axum::{
    Router,
    extract::{Query, State},
    response::{Html, IntoResponse},
    routing::get,
};
use http::{
    HeaderName, StatusCode,
    header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
};
use maud::{DOCTYPE, Markup, html};
use tonic::{Code, Status};

use crate::{
    api::{
        ChunkView, ExplainChunkRequest, GetStatusRequest, GetSurvivalCurveRequest,
        InspectChunksRequest, ListEpochsRequest, admin_service_client::AdminServiceClient,
    },
    client::list_workers,
    text::human,
};

type Admin = AdminServiceClient<Router>;

const HOTTEST: u32 = 10;

/// Forbids other origins and inline scripts.
const HEADERS: [(HeaderName, &str); 3] = [
    (
        CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
         img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (CACHE_CONTROL, "no-store"),
];

/// The URL's query parameters.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct View {
    /// The ID of a chunk to explain, in place of the overview.
    chunk: String,
    /// Only workers whose ID or zone contains this.
    worker: String,
    sort: fleet::Order,
    /// The page of the worker list, from zero.
    page: usize,
}

/// `grpc` is the scheduler's gRPC services, without their authentication.
pub fn routes(grpc: Router) -> Router {
    let asset = |kind, text| get(async move || (HEADERS, [(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(page))
        .route("/status.css", asset("text/css", include_str!("status.css")))
        .route("/status.js", asset("text/javascript", include_str!("status.js")))
        .with_state(AdminServiceClient::new(grpc))
}

async fn page(State(admin): State<Admin>, Query(view): Query<View>) -> impl IntoResponse {
    let content =
        if view.chunk.is_empty() { cluster(admin, &view).await } else { chunk(admin, &view).await };
    let (code, content) = match content {
        Ok(content) => (StatusCode::OK, content),
        Err(status) => {
            let code = match status.code() {
                Code::NotFound => StatusCode::NOT_FOUND,
                Code::InvalidArgument => StatusCode::BAD_REQUEST,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            };
            (code, html! { p.warning { (status.message()) } })
        }
    };
    (code, HEADERS, Html(frame(&view, content).into_string()))
}

async fn cluster(mut admin: Admin, view: &View) -> Result<Markup, Status> {
    let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
    let epochs = admin.list_epochs(ListEpochsRequest {}).await?.into_inner().epochs;
    let curve = admin.get_survival_curve(GetSurvivalCurveRequest {}).await?.into_inner().points;
    let workers = list_workers(&mut admin, "").await?;
    let hot = InspectChunksRequest {
        view: ChunkView::Hot.into(),
        page_size: HOTTEST,
        ..Default::default()
    };
    let hottest = admin.inspect_chunks(hot).await?.into_inner().chunks;
    let is_cache = human::is_cache(&status);
    Ok(html! {
        (overview::health(&status))
        div.charts {
            (overview::hit_rate(&status, &epochs))
            @if !is_cache { (overview::history(&epochs)) }
            (fleet::charts(&workers)) (survival::chart(&curve))
        }
        div.columns { (fleet::table(&workers, view)) (chunks::hottest(&hottest, if is_cache { "Object" } else { "Chunk" })) }
    })
}

async fn chunk(mut admin: Admin, view: &View) -> Result<Markup, Status> {
    let request = ExplainChunkRequest { chunk_id: view.chunk.clone() };
    Ok(chunks::explanation(admin.explain_chunk(request).await?.get_ref()))
}

/// The script replaces `main`. The forms are outside it, so that typing isn't disturbed.
fn frame(view: &View, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "chunkherd" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="status.css";
                script src="status.js" defer {}
            }
            body {
                header {
                    h1 { a href="./" { "chunkherd" } " " small { (env!("CARGO_PKG_VERSION")) } }
                    (search("worker", &view.worker, "Worker or zone", "Find"))
                    (search("chunk", &view.chunk, "Chunk ID", "Explain"))
                }
                p #stale .warning role="alert" hidden {
                    "The scheduler does not answer. This is the last that it said."
                }
                main { (content) }
            }
        }
    }
}

fn search(name: &str, value: &str, hint: &str, verb: &str) -> Markup {
    html! {
        form role="search" {
            input type="search" name=(name) value=(value) placeholder=(hint) aria-label=(hint);
            button { (verb) }
        }
    }
}

/// A link to the status page with another query.
fn link(query: &[(&str, &str)]) -> String {
    let given = query.iter().filter(|(_, value)| !value.is_empty());
    format!(
        "?{}",
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish()
    )
}
