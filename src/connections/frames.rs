//! Tells a connection how much of its HTTP/2 input is unfinished. `h2` decodes a head as it comes
//! and does not say so, and until its last frame no request pays for it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 4;

pub struct Metered<'a> {
    stream: Stream,
    connection: &'a Connection,
    frames: Frames,
}

impl<'a> Metered<'a> {
    pub fn new(stream: Stream, connection: &'a Connection) -> Self {
        Self {
            stream,
            connection,
            frames: Frames::new(),
        }
    }
}

impl AsyncRead for Metered<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let unfinished = self.frames.pass(&buffer.filled()[before..]);
        self.connection.note_buffered(unfinished);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Follows the boundaries of the frames that a client sends, and nothing else of them.
#[derive(Default)]
struct Frames {
    /// As much of the next frame's header as has come.
    header: Vec<u8>,
    payload_left: usize,
    /// The last frame began or continued a block of fields, and did not end it.
    is_in_field_block: bool,
    unfinished: usize,
}

impl Frames {
    fn new() -> Self {
        Self {
            payload_left: PREFACE_BYTES,
            ..Self::default()
        }
    }

    /// Gives the number of bytes since the last point at which no frame and no block was open.
    fn pass(&mut self, mut bytes: &[u8]) -> usize {
        while !bytes.is_empty() {
            let taken = if self.payload_left > 0 {
                self.take_payload(bytes)
            } else {
                self.take_header(bytes)
            };
            if self.payload_left > 0 || !self.header.is_empty() || self.is_in_field_block {
                self.unfinished += taken;
            } else {
                self.unfinished = 0;
            }
            bytes = &bytes[taken..];
        }
        self.unfinished
    }

    fn take_payload(&mut self, bytes: &[u8]) -> usize {
        let taken = self.payload_left.min(bytes.len());
        self.payload_left -= taken;
        taken
    }

    fn take_header(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(FRAME_HEADER_BYTES - self.header.len());
        self.header.extend_from_slice(&bytes[..taken]);
        if let [high, middle, low, kind, flags, _, _, _, _] = self.header[..] {
            self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
            self.is_in_field_block =
                matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS == 0;
            self.header.clear();
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_open_frame_or_head_counts_however_the_input_is_cut() {
        let frame = |kind, flags, length: u16| {
            let [high, low] = length.to_be_bytes();
            [
                vec![0, high, low, kind, flags, 0, 0, 0, 1],
                vec![1; length.into()],
            ]
            .concat()
        };
        let request = [
            frame(HEADERS, END_HEADERS, 90),
            frame(0, 1, 6000),
            frame(4, 1, 0),
        ]
        .concat();
        let open = [frame(HEADERS, 0, 300), frame(CONTINUATION, 0, 0)].concat();
        let closed = [open.clone(), frame(CONTINUATION, END_HEADERS, 1)].concat();
        let mut rng = fastrand::Rng::with_seed(1);
        for (end, expected) in [
            (&[][..], 0),
            (&request[..50], 50),
            (&open, 318),
            (&closed, 0),
        ] {
            let input = [&[0; PREFACE_BYTES], &request[..], end].concat();
            for size in (0..50).map(|_| rng.usize(1..200)).chain([1, input.len()]) {
                let mut frames = Frames::new();
                let last = input.chunks(size).fold(0, |_, part| frames.pass(part));
                assert_eq!(last, expected, "in parts of {size}");
            }
        }
    }
}
