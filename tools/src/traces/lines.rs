//! The lines of a text file of any size, in any Unicode encoding and with any line ends.

use std::io::{BufRead, BufReader, Chain, Cursor, Read};

use anyhow::{Context, ensure};
use policy_lang::text::Encoding;

const MAX_LINE: usize = 16 << 20;

pub struct Lines<R> {
    reader: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    encoding: Encoding,
    after_carriage_return: bool,
    raw: Vec<u8>,
    /// Of the line that was read last, from 1.
    pub number: u64,
}

impl<R: Read> Lines<R> {
    pub fn new(mut reader: R) -> std::io::Result<Lines<R>> {
        let mut head = Vec::new();
        reader.by_ref().take(4).read_to_end(&mut head)?;
        let (encoding, mark) = Encoding::detect(&head);
        let reader = BufReader::with_capacity(64 << 10, Cursor::new(head.split_off(mark)).chain(reader));
        Ok(Lines { reader, encoding, after_carriage_return: false, raw: Vec::new(), number: 0 })
    }

    /// The next line in UTF-8, which is not checked yet.
    pub fn next(&mut self) -> anyhow::Result<Option<std::borrow::Cow<'_, [u8]>>> {
        self.number += 1;
        loop {
            self.raw.clear();
            let end = self.read_to_line_end()?;
            let completes_crlf =
                std::mem::replace(&mut self.after_carriage_return, end == Some(b'\r')) && end == Some(b'\n');
            match (self.raw.is_empty(), end) {
                (true, None) => return Ok(None),
                (true, _) if completes_crlf => {}
                _ => {
                    return self
                        .encoding
                        .to_utf8(&self.raw)
                        .context("this is not valid UTF-16 or UTF-32: save the file as UTF-8")
                        .map(Some);
                }
            }
        }
    }

    fn read_to_line_end(&mut self) -> anyhow::Result<Option<u8>> {
        let unit_len = self.encoding.unit_len();
        loop {
            ensure!(self.raw.len() <= MAX_LINE, "the line is past the limit of {} MiB", MAX_LINE >> 20);
            let ready = self.reader.fill_buf()?;
            if ready.is_empty() {
                return Ok(None);
            }
            let taken = match unit_len {
                1 => ready
                    .iter()
                    .position(|byte| matches!(byte, b'\r' | b'\n'))
                    .map_or(ready.len(), |at| at + 1),
                _ => ready.len().min(unit_len - self.raw.len() % unit_len),
            };
            self.raw.extend_from_slice(&ready[..taken]);
            self.reader.consume(taken);
            let last = self
                .raw
                .len()
                .is_multiple_of(unit_len)
                .then(|| self.encoding.unit(&self.raw[self.raw.len() - unit_len..]));
            if let Some(end @ (0x0A | 0x0D)) = last {
                self.raw.truncate(self.raw.len() - unit_len);
                return Ok(Some(end as u8));
            }
        }
    }
}
