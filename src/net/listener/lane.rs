//! Threads of their own for the connections that carry urgent calls.
//!
//! A runtime takes its tasks in turn, so while thousands of streams are busy, every call on it waits
//! for all of them. What a connection is for shows only at its first call, so that is when it moves.

use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

/// Its threads stop when it is dropped.
#[derive(Debug)]
pub struct FastLane {
    runtime: Option<Runtime>,
    entrance: Entrance,
}

#[derive(Clone, Debug)]
pub(super) struct Entrance {
    pub runtime: Handle,
    /// Takes the path of a request.
    pub is_urgent: fn(&str) -> bool,
}

impl FastLane {
    pub fn start(name: &str, is_urgent: fn(&str) -> bool) -> io::Result<Self> {
        let runtime = Builder::new_multi_thread().thread_name(name).enable_all().build()?;
        let entrance = Entrance { runtime: runtime.handle().clone(), is_urgent };
        Ok(Self { runtime: Some(runtime), entrance })
    }

    pub(super) fn entrance(&self) -> Entrance {
        self.entrance.clone()
    }
}

impl Drop for FastLane {
    fn drop(&mut self) {
        // An ordinary drop blocks, which a task may not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::net::listener::{Bounds, Listener};

    #[tokio::test]
    async fn a_connection_moves_at_its_first_urgent_call_and_others_stay() {
        let lane = FastLane::start("lane", |path| path == "/urgent").unwrap();
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, Bounds::default()).unwrap();
        let url = listener.url();
        let app = axum::Router::new()
            .fallback(async || (thread::current().name() == Some("lane")).to_string());
        tokio::spawn(listener.with_fast_lane(lane).serve(app, CancellationToken::new()));

        let _ = std::sync::Arc::unwrap_or_clone(crate::net::provider()).install_default();
        let [moving, staying] = [(); 2].map(|()| {
            reqwest::Client::builder().no_proxy().http2_prior_knowledge().build().unwrap()
        });
        let is_in_lane = async |client: &reqwest::Client, path: &str| {
            let response = client.get(format!("{url}{path}")).send().await.unwrap();
            response.text().await.unwrap() == "true"
        };
        assert!(!is_in_lane(&moving, "/").await);
        is_in_lane(&moving, "/urgent").await;
        assert!(is_in_lane(&moving, "/").await);
        assert!(!is_in_lane(&staying, "/").await);
    }
}
