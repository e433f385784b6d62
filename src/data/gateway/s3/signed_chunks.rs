//! Takes the signatures out of an `aws-chunked` body, since they follow from the client's and not from ours.
//!
//! The S3 library's decoder needs keys, holds each chunk whole, and takes a body that stops early for complete.

use std::{io, mem};

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use bytes::Bytes;
use futures::{Stream, stream};
use http::HeaderMap;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::signatures::{field, text};

const LONGEST_LINE: u64 = 1024;
const MOST_TRAILERS: usize = 8;
const PIECE_BYTES: u64 = 256 << 10;

/// Each chunk's signature covers the one before, back to the request's own.
pub struct Chain {
    key: Vec<u8>,
    date_and_scope: String,
    previous: String,
}

struct Decoder<R> {
    body: R,
    /// `None` if the endpoint has no keys.
    chain: Option<Chain>,
    /// With a trailer, the source gets chunks too, so that it can check the checksum in that.
    has_trailer: bool,
    /// Of the content, and of the current chunk.
    content_left: u64,
    chunk_left: u64,
    hash: Sha256,
    signature: String,
    /// The source gets the last bytes only once every signature has been checked.
    held_back: Bytes,
    has_ended: bool,
}

impl Chain {
    pub fn new(headers: &HeaderMap, secret: &str) -> Option<Self> {
        let (date, scope) =
            (text(headers, "x-amz-date")?, field(headers, "Credential")?.split_once('/')?.1);
        let time = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%SZ", date).ok()?;
        let time = jiff::tz::Offset::UTC.to_timestamp(time).ok()?.try_into().ok()?;
        let key =
            generate_signing_key(secret, time, scope.split('/').nth(1)?, "s3").as_ref().into();
        Some(Self {
            key,
            date_and_scope: format!("{date}\n{scope}"),
            previous: field(headers, "Signature")?.into(),
        })
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> io::Result<()> {
        let signed = format!(
            "AWS4-HMAC-SHA256-{kind}\n{}\n{}\n{hashes}",
            self.date_and_scope, self.previous
        );
        self.previous = calculate_signature(&self.key, signed.as_bytes());
        require(
            self.previous.as_bytes().ct_eq(signature.as_bytes()).into(),
            "a chunk's signature is wrong",
        )
    }
}

/// The `length` bytes of content, in unsigned chunks if there is a trailer.
pub fn unsigned(
    body: impl AsyncBufRead + Unpin,
    chain: Option<Chain>,
    length: u64,
    has_trailer: bool,
) -> impl Stream<Item = io::Result<Bytes>> {
    let (chunk_left, hash, signature, held_back, has_ended) = Default::default();
    let decoder = Decoder {
        body,
        chain,
        has_trailer,
        content_left: length,
        chunk_left,
        hash,
        signature,
        held_back,
        has_ended,
    };
    stream::try_unfold(decoder, async |mut it| Ok(it.next().await?.map(|piece| (piece, it))))
}

impl<R: AsyncBufRead + Unpin> Decoder<R> {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.has_ended {
            let piece = self.decode().await?;
            let ready = if self.has_ended {
                [mem::take(&mut self.held_back), piece].concat().into()
            } else {
                mem::replace(&mut self.held_back, piece)
            };
            if !ready.is_empty() {
                return Ok(Some(ready));
            }
        }
        Ok(None)
    }

    async fn decode(&mut self) -> io::Result<Bytes> {
        let mut piece = Vec::new();
        if self.chunk_left == 0 {
            let line = self.line().await?;
            let (size, signature) = line.split_once(";chunk-signature=").unwrap_or_default();
            (self.chunk_left, self.signature) =
                (u64::from_str_radix(size, 16).unwrap_or(u64::MAX), signature.into());
            require(
                self.chunk_left <= self.content_left,
                "a chunk has no size that fits the content",
            )?;
            self.content_left -= self.chunk_left;
            piece.extend(
                if self.has_trailer { format!("{:x}\r\n", self.chunk_left) } else { String::new() }
                    .bytes(),
            );
            if self.chunk_left == 0 {
                return self.finish(piece).await;
            }
        }
        let (start, length) = (piece.len(), self.chunk_left.min(PIECE_BYTES));
        piece.resize(start + length as usize, 0);
        self.body.read_exact(&mut piece[start..]).await?;
        self.chain.iter().for_each(|_| self.hash.update(&piece[start..]));
        self.chunk_left -= length;
        if self.chunk_left == 0 {
            require(self.line().await?.is_empty(), "a chunk is longer than its size")?;
            self.check_chunk()?;
            piece.extend(if self.has_trailer { "\r\n" } else { "" }.bytes());
        }
        Ok(piece.into())
    }

    async fn finish(&mut self, mut piece: Vec<u8>) -> io::Result<Bytes> {
        require(self.content_left == 0, "the content is shorter than it was said to be")?;
        self.check_chunk()?;
        self.has_ended = true;
        if !self.has_trailer {
            return Ok(piece.into());
        }
        for _ in 0..MOST_TRAILERS {
            let line = self.line().await?;
            if let Some(signature) = line.strip_prefix("x-amz-trailer-signature:") {
                let hash = hex::encode(self.hash.finalize_reset());
                self.chain
                    .iter_mut()
                    .try_for_each(|chain| chain.check("TRAILER", &hash, signature))?;
                return Ok([&piece[..], b"\r\n"].concat().into());
            } else if !line.is_empty() {
                self.hash.update(format!("{line}\n"));
                piece.extend(line.bytes().chain(*b"\r\n"));
            }
        }
        require(false, "the trailer has no signature").map(|()| Bytes::new())
    }

    fn check_chunk(&mut self) -> io::Result<()> {
        let hashes = format!(
            "{}\n{}",
            hex::encode(Sha256::digest([])),
            hex::encode(self.hash.finalize_reset())
        );
        self.chain.iter_mut().try_for_each(|chain| chain.check("PAYLOAD", &hashes, &self.signature))
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        (&mut self.body).take(LONGEST_LINE).read_line(&mut line).await?;
        require(line.ends_with('\n'), "the body ends early, or is not in chunks")?;
        Ok(line.trim_end().to_owned())
    }
}

fn require(holds: bool, otherwise: &'static str) -> io::Result<()> {
    holds.then_some(()).ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, otherwise))
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;

    use super::*;

    /// The two examples in S3's documentation of chunked uploads: the request's signature, then the chunks'.
    const PLAIN: [&str; 4] = [
        "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ];
    const WITH_TRAILER: [&str; 4] = [
        "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ];
    const CHECKSUM: &str = "x-amz-checksum-crc32c:sOO8/Q==\r\n";
    const ITS_SIGNATURE: &str = "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";

    fn framed(extensions: [String; 3], end: &str) -> String {
        let ([first, second, last], a) = (extensions, |count| "a".repeat(count));
        format!(
            "10000{first}\r\n{}\r\n400{second}\r\n{}\r\n0{last}\r\n{end}\r\n",
            a(65536),
            a(1024)
        )
    }

    fn signed([_, chunks @ ..]: [&str; 4], end: &str) -> String {
        framed(chunks.map(|it| format!(";chunk-signature={it}")), end)
    }

    /// What the source gets, and whether that ends well.
    async fn decode(body: &str, seed: &str) -> (String, bool) {
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential=A/20130524/us-east-1/s3/aws4_request,Signature={seed}"
        );
        let headers = [("authorization", &*authorization), ("x-amz-date", "20130524T000000Z")];
        let headers = HeaderMap::from_iter(
            headers.map(|(name, it)| (name.parse().unwrap(), it.parse().unwrap())),
        );
        let chain = Chain::new(&headers, "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY").unwrap();
        let pieces: Vec<_> =
            unsigned(body.as_bytes(), Some(chain), 66560, seed != PLAIN[0]).collect().await;
        (
            pieces.iter().flatten().map(|it| str::from_utf8(it).unwrap()).collect(),
            pieces.iter().all(Result::is_ok),
        )
    }

    #[tokio::test]
    async fn signatures_are_checked_and_taken_out() {
        assert_eq!(decode(&signed(PLAIN, ""), PLAIN[0]).await, ("a".repeat(66560), true));
        let body = signed(WITH_TRAILER, &[CHECKSUM, ITS_SIGNATURE].concat());
        assert_eq!(
            decode(&body, WITH_TRAILER[0]).await,
            (framed(Default::default(), CHECKSUM), true)
        );
        assert!(!decode(&body.replace("sOO8", "sOO9"), WITH_TRAILER[0]).await.1);
    }

    #[tokio::test]
    async fn the_source_never_gets_all_of_a_body_that_is_changed_or_cut_short() {
        let body = signed(PLAIN, "");
        for bad in [
            &body.replace("a\r\n0;", "b\r\n0;"),
            &body.replace("df9\r", "df8\r"),
            &body[..body.rfind("0;").unwrap()],
        ] {
            let (sent, is_ok) = decode(bad, PLAIN[0]).await;
            assert!(!is_ok && sent.len() < 66560);
        }
    }
}
