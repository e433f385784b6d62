//! A connection's bytes, with or without TLS, on a socket that can change runtimes.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

pub type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Wire {
    transport: Transport,
    /// Set it when another runtime takes over the connection.
    pub moved: Arc<AtomicBool>,
    has_written: bool,
}

impl Wire {
    pub fn new(transport: Transport) -> Self {
        Self { transport, moved: Arc::default(), has_written: false }
    }

    /// A socket's events come through the runtime that opened it, so after a move it is opened anew.
    fn transport(&mut self) -> io::Result<Pin<&mut Transport>> {
        if self.moved.load(Relaxed) {
            self.moved.store(false, Relaxed);
            let socket = match &mut self.transport {
                Either::Left(socket) => socket,
                Either::Right(tls) => tls.get_mut().0,
            };
            *socket = TcpStream::from_std(SockRef::from(&*socket).try_clone()?.into())?;
        }
        Ok(Pin::new(&mut self.transport))
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.transport()?.poll_read(cx, buffer)
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_written = true;
        self.transport()?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.transport()?.poll_write_vectored(cx, slices)
    }

    /// `h2` asks before its first write, to choose how large a frame gets a system call of its
    /// own. After a yes that is 256 bytes, which most answers to Locate exceed; after a no, 1 KiB.
    /// It asks again at each write.
    fn is_write_vectored(&self) -> bool {
        self.has_written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.transport()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.transport()?.poll_shutdown(cx)
    }
}
