//! The bodies of a [`Call`], which keep it informed of their needs.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use tonic::Status;
use tower::BoxError;

use super::call::Call;

/// A gRPC message starts with a flag and its length.
const PREFIX_BYTES: usize = 5;
/// A handler holds no more than this of a body that isn't gRPC.
const PLAIN_BODY_BYTES: u64 = 2 << 20;

pub struct RequestBody {
    body: Incoming,
    call: Arc<Call>,
    /// `None` unless it is gRPC, whose streams may be silent between messages.
    framing: Option<Framing>,
    held_bytes: u64,
    is_waiting: bool,
}

/// Where a gRPC stream is in its current message.
#[derive(Default)]
struct Framing {
    prefix_read: usize,
    length: u32,
    body_left: usize,
}

pub struct ResponseBody {
    body: Body,
    call: Option<Arc<Call>>,
}

/// A piece of a response, which counts until the connection has written it.
struct Unsent(Bytes, Arc<Call>);

impl RequestBody {
    pub fn wrap(body: Incoming, call: &Arc<Call>, is_grpc: bool) -> Body {
        if body.is_end_stream() {
            return Body::empty();
        }
        let framing = is_grpc.then(Framing::default);
        Body::new(Self { body, call: Arc::clone(call), framing, held_bytes: 0, is_waiting: false })
    }

    fn take(&mut self, piece: &[u8]) -> Result<(), Status> {
        let held = match &mut self.framing {
            Some(framing) => framing.advance(piece).map_or(self.held_bytes, u64::from),
            None => PLAIN_BODY_BYTES.min(self.held_bytes + piece.len() as u64),
        };
        let held = held.min(self.call.account().budget.largest_charge());
        if held > self.held_bytes {
            self.call.account().require_room(held - self.held_bytes)?;
        }
        self.held_bytes = held;
        Ok(())
    }

    fn report(&mut self, is_waiting: bool) {
        self.is_waiting = is_waiting;
        self.call.update(|needs| {
            (needs.request_bytes, needs.awaits_request) = (self.held_bytes, is_waiting)
        });
    }
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            if !self.is_waiting && self.framing.as_ref().is_none_or(|it| it.prefix_read > 0) {
                self.report(true);
            }
            return Poll::Pending;
        };
        let frame = frame.transpose()?;
        if let Some(piece) = frame.as_ref().and_then(Frame::data_ref) {
            self.take(piece)?;
        }
        self.report(false);
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if self.is_waiting {
            self.report(false);
        }
    }
}

impl Framing {
    /// Returns the length of the last message that begins in `piece`.
    fn advance(&mut self, mut piece: &[u8]) -> Option<u32> {
        let mut begun = None;
        while let Some((&byte, rest)) = piece.split_first() {
            if self.prefix_read < PREFIX_BYTES {
                // The flag is shifted out again by the four bytes of the length.
                (self.length, piece) = (self.length << 8 | u32::from(byte), rest);
                self.prefix_read += 1;
                if self.prefix_read == PREFIX_BYTES {
                    (self.body_left, begun) = (self.length as usize, Some(self.length));
                }
            } else {
                let taken = self.body_left.min(piece.len());
                (self.body_left, piece) = (self.body_left - taken, &piece[taken..]);
            }
            if self.prefix_read == PREFIX_BYTES && self.body_left == 0 {
                self.prefix_read = 0;
            }
        }
        begun
    }
}

impl ResponseBody {
    /// Unless it is short, it counts as holding `stream_bytes` of buffers.
    pub fn new(body: Body, call: Arc<Call>, stream_bytes: u64) -> Result<Self, Status> {
        let is_short = body.size_hint().upper().is_some_and(|bytes| bytes <= stream_bytes);
        let stream_bytes = if is_short { 0 } else { stream_bytes };
        if stream_bytes > 0 {
            call.account().require_room(stream_bytes)?;
        }
        call.update(|needs| (needs.stream_bytes, needs.awaits_reader) = (stream_bytes, true));
        Ok(Self { body, call: Some(call) })
    }

    pub fn of_refusal(body: Body) -> Self {
        Self { body, call: None }
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        let Some(call) = &self.call else { return polled };
        let mut length = 0;
        let polled = polled.map_ok(|frame| {
            frame.map_data(|piece| {
                length = piece.len() as u64;
                Bytes::from_owner(Unsent(piece, Arc::clone(call)))
            })
        });
        call.update(|needs| {
            needs.unsent_bytes += length;
            needs.awaits_reader = polled.is_ready();
        });
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.call.iter().for_each(|call| {
            call.update(|needs| (needs.stream_bytes, needs.awaits_reader) = (0, false))
        });
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.1.update(|needs| needs.unsent_bytes -= self.0.len() as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_wherever_the_stream_is_cut() {
        let stream = [1, 0, 0, 0, 2, 7, 7, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 9];
        for cut in 0..=stream.len() {
            let mut framing = Framing::default();
            let first = framing.advance(&stream[..cut]);
            assert_eq!(framing.prefix_read == 0, [0, 7, 12].contains(&cut));
            assert_eq!(framing.advance(&stream[cut..]).or(first), Some(256));
            assert_eq!(framing.body_left, 255);
        }
    }
}
