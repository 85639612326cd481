//! The demo's last step: the page of `safenom view`, made from what its sidecars recorded.
//!
//! Scripts run the demo too, even from a terminal, so it never waits for someone to look. It leaves the page in a
//! file, unless `--serve` keeps it up anyway.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use policy_lang::Program;
use sidecar::load::shown;
use tempfile::NamedTempFile;

use crate::output::{Output, STRONG, note};
use crate::view::{self, Server};

const INVITATION: &str = "See the services, where the data goes, and each violation";

/// The demo's traffic, and the policies that it ran under.
pub struct Recording {
    pub files: Vec<PathBuf>,
    pub program: Program,
}

impl Recording {
    fn page(&self) -> anyhow::Result<String> {
        view::page(&self.files, &self.program, &[])
    }

    /// Serves the page from now on. It is made anew each time, so that it shows the user's own requests too.
    pub fn serve(self, out: &mut Output) -> anyhow::Result<()> {
        let server = Server::bind(0)?;
        out.line(out.palette.paint(STRONG, format_args!("\n{INVITATION}. Reload it after a request.\n")));
        out.line(format_args!("   {}", server.url()));
        tokio::spawn(server.serve(move || Ok(self.page()?.into())));
        Ok(())
    }

    /// The demo has done its job by now, so a failure here is only a warning.
    pub fn offer(&self, out: &mut Output) {
        out.flush();
        match self.save() {
            Ok(path) => {
                out.line(out.palette.paint(STRONG, format_args!("\n{INVITATION}, in a browser\n")));
                out.line(format_args!("   file://{}", shown(&path)));
            }
            Err(error) => note(format_args!("warning: there is no page of this traffic: {error:#}")),
        }
    }

    /// Each run replaces the user's last page. Renaming does not follow a link that another user has put there.
    fn save(&self) -> anyhow::Result<PathBuf> {
        let name = format!("safenom-demo-{}.html", rustix::process::getuid().as_raw());
        let path = std::path::absolute(std::env::temp_dir().join(name))?;
        let mut file = NamedTempFile::new()?;
        file.write_all(self.page()?.as_bytes())?;
        file.persist(&path).with_context(|| format!("cannot write {}", shown(&path)))?;
        Ok(path)
    }
}
