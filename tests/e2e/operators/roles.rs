//! Tokens: who may do what, and what happens when they change.

use std::collections::BTreeMap;

use chunkherd::{
    api::{
        FILE_DESCRIPTOR_SET, GetStatusRequest, WatchRoutesRequest,
        admin_service_client::AdminServiceClient, router_service_client::RouterServiceClient,
    },
    client::Connection,
};
use prost_reflect::DescriptorPool;
use reqwest::StatusCode;
use tonic::{Code, Request, client::Grpc};
use tonic_prost::ProstCodec;

use super::{NO_HEARTBEATS, hello, join};
use crate::support::{Cluster, eventually, http, source_file};

const ROLES: [&str; 4] = ["viewer", "router", "worker", "admin"];

/// Every token of these tests ends in this.
const SECRET: &str = "-0123456789abcdef";

fn token(name: &str) -> String {
    format!("{name}{SECRET}")
}

async fn guarded(more_lines: &str) -> Cluster {
    let mut cluster = Cluster::new(&["auth.tokens_file=tokens", NO_HEARTBEATS]);
    let lines = ROLES.map(|role| format!("{role} {}\n", token(role)));
    cluster.write("tokens", lines.concat() + more_lines);
    cluster.env.insert("CHUNKHERD_TOKEN", token("admin"));
    cluster.scheduler.command.args(["--log-level", "trace"]);
    cluster.scheduler.start().await;
    cluster.settle(0).await;
    cluster
}

fn connect(cluster: &Cluster, name: Option<&str>) -> Connection {
    let builder = Connection::builder([cluster.scheduler.port.to_string()]);
    name.into_iter().fold(builder, |builder, name| builder.token(token(name))).build().unwrap()
}

/// Calls any method with one empty message, and returns the code if it was turned away.
async fn denial(connection: Connection, path: &str) -> Option<Code> {
    let (mut grpc, request) = (Grpc::new(connection), Request::new(tokio_stream::once(())));
    let call = grpc.streaming(request, path.parse().unwrap(), ProstCodec::<(), ()>::default());
    let code = call.await.err()?.code();
    assert!(![Code::Unimplemented, Code::Unavailable].contains(&code), "{path}: {code}");
    matches!(code, Code::Unauthenticated | Code::PermissionDenied).then_some(code)
}

/// The calls come from the contract and their roles from the docs, so a new call fails here until
/// both the docs and the server give it a role.
#[tokio::test]
async fn every_call_admits_its_role_and_admins_and_nobody_else() {
    let api = source_file("docs/api.md");
    let rows = api.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` | "));
    let mut documented: BTreeMap<_, _> = rows
        .filter(|(call, _)| call.contains("Service/"))
        .map(|(call, rest)| (format!("/chunkherd.v1.{call}"), rest.split(' ').next().unwrap()))
        .collect();

    let cluster = guarded("").await;
    for service in DescriptorPool::decode(FILE_DESCRIPTOR_SET).unwrap().services() {
        for method in service.methods() {
            let path = format!("/{}/{}", service.full_name(), method.name());
            let needed = documented.remove(&path).unwrap_or_else(|| panic!("{path} has no role"));
            for stranger in [None, Some("unlisted")] {
                let denial = denial(connect(&cluster, stranger), &path).await;
                assert_eq!(denial, Some(Code::Unauthenticated), "{path} as {stranger:?}");
            }
            for role in ROLES {
                let expected =
                    (role != needed && role != "admin").then_some(Code::PermissionDenied);
                let denial = denial(connect(&cluster, Some(role)), &path).await;
                assert_eq!(denial, expected, "{path} as {role}");
            }
        }
    }
    assert_eq!(documented, BTreeMap::new(), "these calls are not in the contract");
    assert!(!cluster.scheduler.log().contains(SECRET));
}

#[tokio::test]
async fn health_is_open_reflection_takes_any_token_and_the_rest_is_denied() {
    let cluster = guarded("").await;
    let denial = async |name, path| denial(connect(&cluster, name), path).await;
    assert_eq!(denial(None, "/grpc.health.v1.Health/Check").await, None);
    for path in [
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    ] {
        assert_eq!(denial(None, path).await, Some(Code::Unauthenticated));
        assert_eq!(denial(Some("worker"), path).await, None);
    }
    let unlisted = denial(Some("admin"), "/chunkherd.v1.AdminService/Unlisted").await;
    assert_eq!(unlisted, Some(Code::PermissionDenied));
}

#[tokio::test]
async fn the_page_and_the_metrics_need_a_viewer_and_the_probes_nobody() {
    let cluster = guarded("").await;
    let get = |path| http().get(format!("http://{}{path}", cluster.http));
    let code = async |request: reqwest::RequestBuilder| request.send().await.unwrap().status();
    for path in ["/", "/?chunk=", "/status.js", "/metrics"] {
        assert_eq!(code(get(path)).await, StatusCode::UNAUTHORIZED);
        for (role, expected) in ROLES.into_iter().zip([200, 403, 403, 200]) {
            assert_eq!(code(get(path).bearer_auth(token(role))).await, expected, "{path} {role}");
        }
        assert_eq!(code(get(path).basic_auth("me", Some(token("viewer")))).await, StatusCode::OK);
    }
    for path in ["/healthz", "/readyz"] {
        assert_eq!(code(get(path)).await, StatusCode::OK);
    }
}

#[tokio::test]
async fn a_worker_whose_token_is_tied_to_an_id_cannot_take_anothers_place() {
    let cluster = guarded(&format!("worker {} w1\nworker {} w2", token("one"), token("two"))).await;
    let _first = join(&connect(&cluster, Some("one")), hello("w1")).await.unwrap();
    let refusal = join(&connect(&cluster, Some("two")), hello("w1")).await.unwrap_err();
    assert_eq!(refusal.code(), Code::PermissionDenied);
    let _second = join(&connect(&cluster, Some("two")), hello("w2")).await.unwrap();
    cluster.settle(2).await;
}

#[tokio::test]
async fn tokens_rotate_on_both_sides_without_a_restart() {
    let cluster = guarded("").await;
    cluster.write("mine", token("viewer"));
    let following = Connection::builder([cluster.scheduler.port.to_string()]);
    let following = following.token_file(cluster.path("mine")).build().unwrap();
    let works = async |connection| {
        AdminServiceClient::new(connection).get_status(message!(GetStatusRequest {})).await.is_ok()
    };
    assert!(works(following.clone()).await);

    cluster.write("tokens", format!("viewer {}", token("new")));
    eventually("the old token fails", async || !works(following.clone()).await).await;
    cluster.write("mine", token("new"));
    eventually("the new token works", async || works(following.clone()).await).await;

    cluster.write("tokens", format!("veiwer {}", token("newer")));
    eventually("the slip is logged, and locks nobody out", async || {
        assert!(works(following.clone()).await);
        cluster.scheduler.log().contains("line 1: expected `ROLE TOKEN`")
    })
    .await;
    assert!(!cluster.scheduler.log().contains(SECRET));
}

#[tokio::test]
async fn commands_say_that_they_were_denied_and_never_show_the_token() {
    let mut cluster = guarded("").await;
    cluster.env.insert("CHUNKHERD_TOKEN", token("viewer"));
    assert!(cluster.cli(&["pause"]).await.failed(6).contains("needs the admin role"));
    assert!(!cluster.cli(&["pause", "--help"]).await.ok().contains(SECRET));
    let shown = cluster.cli(&["config", "show", "--set", "auth.tokens_file=tokens"]).await.ok();
    assert!(shown.contains("tokens_file") && !shown.contains(SECRET));
    cluster.env.clear();
    assert!(cluster.cli(&["status"]).await.failed(6).contains("--token-file"));
}

#[tokio::test]
async fn no_process_listens_beyond_loopback_without_authentication() {
    let cluster = Cluster::new(&[]);
    let worker = ["worker", "--id", "w", "--dir", "w", "--source", "source"];
    for (command, tokens) in [
        (&["serve"][..], "auth.tokens_file"),
        (&["gateway"], "--tokens-file"),
        (&worker, "--tokens-file"),
    ] {
        let error = cluster.cli(&[command, &["--listen", "0.0.0.0:0"]].concat()).await.failed(1);
        assert!(error.contains(tokens) && error.contains("--allow-unauthenticated"), "{error}");
    }
}

#[tokio::test]
async fn a_revoked_token_ends_its_open_streams() {
    let mut cluster = guarded("").await;
    cluster.add_workers(1, &["--token", &token("worker")]).await;
    cluster.settle(1).await;
    let mut router = RouterServiceClient::new(connect(&cluster, Some("router")));
    let mut routes = router.watch_routes(WatchRoutesRequest::default()).await.unwrap().into_inner();

    cluster.write("tokens", format!("admin {}", token("admin")));
    cluster.until("the worker is out", |status| status.connected_workers == 0).await;
    let ended = async || routes.message().await.is_err_and(|it| it.code() == Code::Unauthenticated);
    eventually("the watcher is told", ended).await;
}
