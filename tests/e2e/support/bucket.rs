//! A real S3 API on loopback: `moto_server`, from PyPI's `moto[server]`.

use std::process::Command;

use object_store::{
    ObjectStoreExt,
    aws::{AmazonS3, AmazonS3Builder},
    path::Path,
};

use super::{Cluster, Node, Port, http};

pub struct Bucket {
    pub server: Node,
    client: AmazonS3,
}

impl Bucket {
    /// An empty bucket, `s3://bucket`.
    pub async fn start() -> Self {
        let (port, mut moto) = (Port::reserve(), Command::new("moto_server"));
        moto.args(["--host", "127.0.0.1", "--port", &port.number().to_string()]);
        let mut server = Node::new(port, moto);
        server.start().await;
        http().put(server.url("/bucket")).send().await.unwrap().error_for_status().unwrap();

        let builder = AmazonS3Builder::new().with_bucket_name("bucket").with_allow_http(true);
        let client =
            Self::variables(&server).into_iter().fold(builder, |builder, (name, value)| {
                builder.with_config(name.to_lowercase().parse().unwrap(), value)
            });
        Self { server, client: client.build().unwrap() }
    }

    /// Makes `s3://bucket/data` the source of the cluster's workers and commands.
    pub fn serve(&self, cluster: &mut Cluster) {
        cluster.source = "s3://bucket/data".into();
        cluster.env.extend(Self::variables(&self.server));
    }

    /// Puts an object under `data/`.
    pub async fn put(&self, key: &str, content: impl Into<Vec<u8>>) {
        let path = Path::parse(format!("data/{key}")).unwrap();
        self.client.put(&path, content.into().into()).await.unwrap();
    }

    fn variables(server: &Node) -> [(&'static str, String); 3] {
        [
            ("AWS_ENDPOINT_URL", server.url("")),
            ("AWS_ACCESS_KEY_ID", "dummy".into()),
            ("AWS_SECRET_ACCESS_KEY", "dummy".into()),
        ]
    }
}
