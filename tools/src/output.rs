//! Standard output, in colour only on a terminal, and quiet when its reader has gone.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, Stdout, Write};

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use anyhow::Context;

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const NOTICE: Style = AnsiColor::Yellow.on_default();
pub const STRONG: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();

pub struct Output {
    writer: BufWriter<Stdout>,
    failure: Option<io::Error>,
    pub palette: Palette,
}

#[derive(Clone, Copy)]
pub struct Palette {
    has_colour: bool,
}

impl Palette {
    pub const PLAIN: Palette = Palette { has_colour: false };

    pub fn paint(self, style: Style, text: impl Display) -> impl Display {
        let style = if self.has_colour { style } else { Style::new() };
        fmt::from_fn(move |f| write!(f, "{style}{text}{style:#}"))
    }
}

impl Output {
    pub fn new() -> Output {
        let palette = Palette { has_colour: AutoStream::choice(&io::stdout()) != ColorChoice::Never };
        Output { writer: BufWriter::new(io::stdout()), failure: None, palette }
    }

    pub fn text(&mut self, text: impl Display) {
        if self.failure.is_none() {
            self.failure = write!(self.writer, "{text}").err();
        }
    }

    pub fn line(&mut self, text: impl Display) {
        self.text(format_args!("{text}\n"));
    }

    pub fn flush(&mut self) {
        self.failure = self.failure.take().or_else(|| self.writer.flush().err());
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.flush();
        self.failure
            .filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
            .map_or(Ok(()), Err)
            .context("cannot write the output")
    }
}

/// A line on standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// `3 traces`, `1 policy`.
pub fn counted(count: usize, one: &str) -> String {
    match (count, one.strip_suffix("cy")) {
        (1, _) => format!("1 {one}"),
        (_, Some(stem)) => format!("{count} {stem}cies"),
        (_, None) => format!("{count} {one}s"),
    }
}
