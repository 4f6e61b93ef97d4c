//! What WASI offers in either version: the standard streams and the environment.

use super::{CONVERSION, Guest};
use crate::{Fault, lock};
use caxton_wire::{Item, Reader, abi::channel};

const LONGEST_LINE: usize = 8192;
const LOG_TAIL: usize = 2048;
const INFO: u32 = 1;

#[derive(Default)]
pub struct Streams {
    read: usize,
    line: Vec<u8>,
    /// The end of the log, where a guest that aborts has written its reason.
    tail: Vec<u8>,
}

impl Guest {
    /// Returns the rest of standard input. It is empty for a guest that reads its message through the agent ABI.
    pub(super) fn unread(&self) -> &[u8] {
        if self.bytes_out { &self.inputs.input[self.streams.read..] } else { &[] }
    }

    pub(super) fn read_stream(&mut self, target: &mut [u8]) -> usize {
        let length = target.len().min(self.unread().len());
        target[..length].copy_from_slice(&self.unread()[..length]);
        self.streams.read += length;
        length
    }

    /// Only a command's standard output is its result. All else is its log.
    pub(super) fn write_stream(&mut self, output: bool, bytes: &[u8]) -> Result<(), Fault> {
        if output && self.bytes_out {
            return self.write(channel::RESULT, bytes).map(drop);
        }
        let tail = &mut self.streams.tail;
        tail.extend(&bytes[bytes.len().saturating_sub(LOG_TAIL)..]);
        tail.drain(..tail.len().saturating_sub(LOG_TAIL));
        for part in bytes.split_inclusive(|&byte| byte == b'\n').take(200) {
            let room = (LONGEST_LINE + 1).saturating_sub(self.streams.line.len());
            self.streams.line.extend(&part[..part.len().min(room)]);
            if part.ends_with(b"\n") {
                self.flush_log();
            }
        }
        Ok(())
    }

    pub fn flush_log(&mut self) {
        let line = std::mem::take(&mut self.streams.line);
        if !line.trim_ascii_end().is_empty() {
            lock(&self.exchange).log(INFO, line.trim_ascii_end());
        }
    }

    pub fn log_tail(&self) -> String {
        String::from_utf8_lossy(&self.streams.tail).into()
    }

    pub(super) async fn environment(&mut self) -> Vec<(String, String)> {
        self.throttle(self.inputs.context.len() * CONVERSION).await;
        // `env` is the only value in the context that is a map.
        let mut reader = Reader::new(&self.inputs.context);
        let mut items = std::iter::from_fn(|| reader.item().ok()).skip(1).skip_while(|item| *item != Item::Map).skip(1);
        let pair = || match (items.next()?, items.next()?) {
            (Item::Text(name), Item::Text(value)) => Some((name.into(), value.into())),
            _ => None,
        };
        std::iter::from_fn(pair).collect()
    }
}
