//! Estimates how much input `h2` buffers outside of any request. `h2` does not report that, so this
//! module scans the frame headers as they are read.
//!
//! | What `h2` holds | Until |
//! |---|---|
//! | The start of a frame of any type | Its last byte |
//! | The decoded fields of HEADERS or PUSH_PROMISE, and of their CONTINUATIONs | END_HEADERS |
//! | A slot in its queue for each DATA frame of the largest burst | The connection ends |
//!
//! It acts on every other frame at once. A whole PUSH_PROMISE ends the connection.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use pingora::protocols::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 4;

/// An HTTP/2 stream wrapper that reports buffered input to its connection.
pub struct Metered<'a> {
    stream: Stream,
    connection: &'a Connection,
    frames: FrameScanner,
}

impl<'a> Metered<'a> {
    pub fn new(stream: Stream, connection: &'a Connection) -> Self {
        Self {
            stream,
            connection,
            frames: FrameScanner::new(),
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
        if Pin::new(&mut self.stream)
            .poll_read(cx, buffer)?
            .is_pending()
        {
            // The requests take their DATA out of the queue before more is read.
            self.frames.data_in_burst = 0;
            return Poll::Pending;
        }
        let unfinished = self.frames.scan(&buffer.filled()[before..]);
        self.connection.set_buffered_input(unfinished);
        self.connection
            .record_queued_frames(self.frames.data_in_burst);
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

/// Tracks the boundaries of a client's frames, without parsing their payloads.
#[derive(Default)]
struct FrameScanner {
    /// The bytes of the next frame header that have been read so far.
    header: Vec<u8>,
    payload_left: usize,
    /// The last frame began or continued a block of fields, and did not end it.
    is_in_field_block: bool,
    unfinished: usize,
    data_in_burst: usize,
}

impl FrameScanner {
    fn new() -> Self {
        Self {
            payload_left: PREFACE_BYTES,
            ..Self::default()
        }
    }

    /// Scans `bytes`, and returns how many bytes belong to an unfinished frame or field block.
    fn scan(&mut self, mut bytes: &[u8]) -> usize {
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
            let has_fields = matches!(kind, HEADERS | PUSH_PROMISE | CONTINUATION);
            self.is_in_field_block = has_fields && flags & END_HEADERS == 0;
            if kind == DATA {
                self.data_in_burst += 1;
            }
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
            (&frame(PUSH_PROMISE, 0, 300), 309),
        ] {
            let input = [&[0; PREFACE_BYTES], &request[..], end].concat();
            for size in (0..50).map(|_| rng.usize(1..200)).chain([1, input.len()]) {
                let mut frames = FrameScanner::new();
                let last = input.chunks(size).fold(0, |_, part| frames.scan(part));
                assert_eq!(last, expected, "in parts of {size}");
                assert_eq!(frames.data_in_burst, 1);
            }
        }
    }

    #[test]
    fn a_frame_of_any_type_counts_until_its_last_byte() {
        for kind in 0..=u8::MAX {
            let mut frames = FrameScanner::new();
            frames.scan(&[0; PREFACE_BYTES]);
            assert_eq!(
                frames.scan(&[0, 0, 2, kind, END_HEADERS, 0, 0, 0, 1, 7]),
                10
            );
            assert_eq!(frames.scan(&[7]), 0);
        }
    }
}
