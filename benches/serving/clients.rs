//! The two ways in which requests are made: over and over by `wrk`, or once each.

use std::{
    fmt::Write,
    fs,
    net::SocketAddr,
    time::{Instant, SystemTime},
};

use aws_credential_types::Credentials;
use aws_sigv4::{
    http_request::{PayloadChecksumKind, SignableBody, SignableRequest, SigningSettings, sign},
    sign::v4::SigningParams,
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use tokio::process::Command;

use super::scheduler::Outcome;

pub const KEY: [&str; 2] = ["bench", "a-secret-of-no-value"];
const CONNECTIONS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Plain,
    Signed,
    Tls,
}

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub access: Access,
}

#[derive(Clone, Default)]
pub struct Request {
    pub path: String,
    /// The first byte, and the length.
    pub range: Option<(u64, u64)>,
    /// Makes it a `PUT`.
    pub body: Option<Bytes>,
}

impl Endpoint {
    /// Reads a second.
    pub async fn repeat(&self, requests: &[Request], seconds: &str) -> Outcome<f64> {
        let mut script = String::from("local all, at = {\n");
        for request in requests {
            let mut head = format!("GET {} HTTP/1.1\r\nhost: {}\r\n", request.path, self.address);
            for (name, value) in self.headers(request)? {
                write!(head, "{name}: {value}\r\n")?;
            }
            writeln!(script, "{:?},", head + "\r\n")?;
        }
        let file = tempfile::NamedTempFile::new()?;
        fs::write(
            &file,
            script + "}, 0\nrequest = function() at = at % #all + 1 return all[at] end",
        )?;
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", &format!("-c{CONNECTIONS}"), "-d", seconds, &self.url(""), "-s"]);
        let said = String::from_utf8(wrk.arg(file.path()).output().await?.stdout)?;
        let rate = said.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
        Ok(rate.filter(|_| !said.contains("Non-2xx")).ok_or(said.as_str())?.trim().parse()?)
    }

    /// Requests a second.
    pub async fn once(&self, http: &reqwest::Client, requests: &[Request]) -> Outcome<f64> {
        let send = async |request: &Request| -> Outcome {
            let mut call = http.request(request.method(), self.url(&request.path));
            for (name, value) in self.headers(request)? {
                call = call.header(name, value);
            }
            let call = request.body.clone().into_iter().fold(call, reqwest::RequestBuilder::body);
            let mut response = call.send().await?.error_for_status()?;
            while response.chunk().await?.is_some() {}
            Ok(())
        };
        let started = Instant::now();
        stream::iter(requests).map(Ok).try_for_each_concurrent(CONNECTIONS, &send).await?;
        Ok(requests.len() as f64 / started.elapsed().as_secs_f64())
    }

    fn url(&self, path: &str) -> String {
        let scheme = if self.access == Access::Tls { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.address)
    }

    fn headers(&self, request: &Request) -> Outcome<Vec<(String, String)>> {
        let range =
            request.range.map(|(first, length)| format!("bytes={first}-{}", first + length - 1));
        let mut headers = Vec::from_iter(range.map(|range| ("range".to_owned(), range)));
        if self.access == Access::Signed {
            let mut settings = SigningSettings::default();
            settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
            let identity = Credentials::new(KEY[0], KEY[1], None, None, "bench").into();
            let params =
                SigningParams::builder().identity(&identity).region("us-east-1").name("s3");
            let params = params.time(SystemTime::now()).settings(settings).build()?.into();
            let (method, url) = (request.method(), self.url(&request.path));
            let signable = SignableRequest::new(
                method.as_str(),
                url,
                std::iter::empty(),
                SignableBody::UnsignedPayload,
            )?;
            let signed = sign(signable, &params)?;
            headers
                .extend(signed.output().headers().map(|(name, value)| (name.into(), value.into())));
        }
        Ok(headers)
    }
}

impl Request {
    fn method(&self) -> Method {
        if self.body.is_some() { Method::PUT } else { Method::GET }
    }
}
