//! The demo, and the programs in `examples/`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::support::{Cluster, Node, Port, chunkherd, run};

/// Two example workers hold the chunks, and the example router reads them, before and after a
/// restart of the scheduler.
#[tokio::test]
#[ignore = "needs cargo build --examples"]
async fn the_rust_examples_work() {
    let built: PathBuf = Path::new(env!("CARGO_BIN_EXE_chunkherd")).with_file_name("examples");
    let example = |name| Command::new(built.join(name));
    let mut cluster = Cluster::start(&[]).await;
    cluster.write("source/a/b c?", "first, ");
    cluster.write("source/é", "second");
    cluster.cli(&["chunks", "import", "source", "--sha256"]).await.ok();
    let scheduler = cluster.scheduler.port.to_string();
    for id in ["w0", "w1"] {
        let (port, mut worker) = (Port::reserve(), example("worker"));
        worker.args([&scheduler, id, &cluster.source, &port.to_string()]);
        let mut worker = Node::new(port, worker);
        worker.start().await;
        cluster.workers.push(worker);
    }
    let read = async |ids: &[&str]| {
        let mut router = example("router");
        router.arg(&scheduler).args(ids);
        run(router).await.ok()
    };
    assert_eq!(cluster.settle(2).await.replicas, 4);
    assert_eq!(read(&["a/b c?", "é"]).await, "first, second");

    fs::remove_dir_all(cluster.path("source")).unwrap();
    cluster.scheduler.kill();
    cluster.scheduler.start().await;
    assert_eq!(cluster.settle(2).await.replicas, 4);
    cluster.cli(&["chunks", "remove", "é"]).await.ok();
    assert_eq!(cluster.settle(2).await.replicas, 2);
    assert_eq!(cluster.workers[0].get("/chunks/é").await.status(), 404);
    assert_eq!(read(&["a/b c?"]).await, "first, ");
}

#[tokio::test]
async fn the_demo_loses_a_worker_and_no_read_and_leaves_nothing_behind() {
    let (files, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    for number in 0..40 {
        fs::write(files.path().join(format!("it's {number}")), "x".repeat(number)).unwrap();
    }
    let mut demo = chunkherd(&["demo", "--duration", "2s"]);
    demo.arg(files.path()).env("TMPDIR", scratch.path());
    let shown = run(demo).await.ok();
    for part in
        ["Serving 40 files", "Status page  http://127.0.0.1:", "grpcurl", " dies", ": 0 failed"]
    {
        assert!(shown.contains(part), "{part}: {shown}");
    }
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}
