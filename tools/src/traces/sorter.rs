//! Sorts byte strings in little memory, by way of a temporary file.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

/// The bytes that are sorted in memory at a time.
const RUN_BYTES: usize = 4 << 20;
const READ_BUFFER: usize = 4 << 10;

#[derive(Default)]
pub struct Sorter {
    bytes: Vec<u8>,
    records: Vec<Range<usize>>,
    file: Option<BufWriter<File>>,
    /// Where each sorted run lies in the file.
    runs: Vec<Range<u64>>,
}

impl Sorter {
    /// Adds the record that `parts` make together.
    pub fn push(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let start = self.bytes.len();
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
        self.records.push(start..self.bytes.len());
        if self.bytes.len() >= RUN_BYTES { self.spill() } else { Ok(()) }
    }

    fn sorted(&mut self) -> impl Iterator<Item = &[u8]> {
        self.records.sort_unstable_by_key(|record| &self.bytes[record.clone()]);
        self.records.drain(..).map(|record| &self.bytes[record])
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut file = self.file.take().map_or_else(|| tempfile::tempfile().map(BufWriter::new), Ok)?;
        let start = file.stream_position()?;
        for record in self.sorted() {
            file.write_all(&(record.len() as u32).to_le_bytes())?;
            file.write_all(record)?;
        }
        self.runs.push(start..file.stream_position()?);
        self.bytes.clear();
        self.file = Some(file);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Box<dyn Iterator<Item = io::Result<Vec<u8>>>>> {
        if self.file.is_some() {
            self.spill()?;
        }
        let Some(file) = self.file.take() else {
            return Ok(Box::new(self.sorted().map(<[u8]>::to_vec).collect::<Vec<_>>().into_iter().map(Ok)));
        };
        let file = Rc::new(file.into_inner()?);
        let section = |range| BufReader::with_capacity(READ_BUFFER, Section { file: file.clone(), range });
        let mut runs: Vec<_> = self.runs.into_iter().map(section).collect();
        let mut heads = BinaryHeap::new();
        for (number, run) in runs.iter_mut().enumerate() {
            heads.extend(next_record(run)?.map(|record| Reverse((record, number))));
        }
        Ok(Box::new(std::iter::from_fn(move || {
            let Reverse((record, number)) = heads.pop()?;
            Some(
                next_record(&mut runs[number])
                    .map(|next| heads.extend(next.map(|next| Reverse((next, number)))))
                    .map(|()| record),
            )
        })))
    }
}

fn next_record(run: &mut BufReader<Section>) -> io::Result<Option<Vec<u8>>> {
    if run.buffer().is_empty() && run.get_ref().range.is_empty() {
        return Ok(None);
    }
    let mut len = [0; 4];
    run.read_exact(&mut len)?;
    let mut record = vec![0; u32::from_le_bytes(len) as usize];
    run.read_exact(&mut record).map(|()| Some(record))
}

struct Section {
    file: Rc<File>,
    range: Range<u64>,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.range.end - self.range.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], self.range.start)?;
        self.range.start += read as u64;
        Ok(read)
    }
}
