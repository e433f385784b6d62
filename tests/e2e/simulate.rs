//! `chunkherd simulate`, on a user's own access log.

use serde_json::Value;

use crate::support::{Cluster, chunkherd, run};

#[tokio::test]
async fn a_trace_gives_a_table_json_and_a_report() {
    let folder = Cluster::new(&[]);
    let rows = (0..2000).map(|n| format!("{};k{}\r\n", 1_700_000_000 + n, n % 2 * (n % 101)));
    folder.write("<log>.csv", format!("Export\r\n\r\nTime;Key\r\n{}", rows.collect::<String>()));
    let (trace, report) = (folder.path("<log>.csv"), folder.path("report.html"));
    let simulate = async |flags: &[&str]| {
        let common =
            ["simulate", "--workers", "8", "--slots", "64", "--trace", trace.to_str().unwrap()];
        run(chunkherd(&[&common, flags].concat())).await
    };

    let table = simulate(&["--report", report.to_str().unwrap()]).await.ok();
    assert!(table.contains("2,000 queries for 101 chunks, 20 epochs") && table.contains("slots"));
    let page = std::fs::read_to_string(&report).unwrap();
    assert!(page.contains("<svg") && page.contains("&lt;log&gt;.csv"));

    let json = simulate(&["--json", "--epoch-length", "200s"]).await.ok();
    let json: Value = serde_json::from_str(&json).unwrap();
    let peak = |name: &str| json[name]["peak_over_mean"]["mean"].as_f64().unwrap();
    assert!(peak("chunkherd") < 1.2 && peak("rendezvous") > 2.0, "{json}");
    assert_eq!(json["ring"]["epochs"].as_array().unwrap().len(), 10);

    folder.write("<log>.csv", "time,key\n1,a\nsoon,b\n");
    assert!(simulate(&[]).await.failed(1).contains("line 3: the time \"soon\""));
    folder.write("<log>.csv", "key,size\na,\n");
    assert!(simulate(&["--trace-sizes"]).await.failed(1).contains("no sizes"));
}
