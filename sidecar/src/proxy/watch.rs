//! Loads files again when they change, and on SIGHUP.
//!
//! It compares contents every second. That sees a ConfigMap's link swap, an editor's rename and a network
//! file system alike.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use policy_lang::Files;
use tokio::signal::unix::{SignalKind, signal};

use crate::load::{self, Disk};

const PERIOD: Duration = Duration::from_secs(1);
/// How long changed files have to stay as they are. A file that is half written may be empty, and valid.
const SETTLE: Duration = Duration::from_millis(250);

/// Each file that was asked for, and a hash of what it held, if it could be read.
type Seen = Vec<(PathBuf, Option<blake3::Hash>)>;

#[derive(Default)]
struct Noting(Mutex<Seen>);

impl Files for Noting {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let result = Disk.read(path);
        self.0.lock().push((path.to_owned(), result.as_deref().ok().map(blake3::hash)));
        result
    }
}

/// Knows what the last load read.
#[derive(Default)]
pub struct Watcher {
    /// Policy paths, in which files may come and go.
    roots: Vec<PathBuf>,
    listed: Option<Vec<PathBuf>>,
    seen: Seen,
}

impl Watcher {
    pub fn policies(roots: Vec<PathBuf>) -> Watcher {
        Watcher { roots, ..Watcher::default() }
    }

    pub fn load<T>(&mut self, load: impl FnOnce(Arc<dyn Files>) -> T) -> T {
        self.listed = load::policy_files(&self.roots).ok();
        let files = Arc::new(Noting::default());
        let result = load(files.clone());
        self.seen = std::mem::take(&mut files.0.lock());
        result
    }

    fn look(&self) -> (Option<Vec<PathBuf>>, Seen) {
        let files = Noting::default();
        // A pipe, as in `--key-file <(…)`, can be read only once.
        for (path, hash) in &self.seen {
            match path.metadata() {
                Ok(metadata) if !metadata.is_file() => files.0.lock().push((path.clone(), *hash)),
                _ => drop(files.read(path)),
            }
        }
        (load::policy_files(&self.roots).ok(), files.0.into_inner())
    }

    fn has_changed(&self) -> bool {
        let now = self.look();
        (&now.0, &now.1) != (&self.listed, &self.seen) && {
            std::thread::sleep(SETTLE);
            self.look() == now
        }
    }
}

type Loader = Box<dyn Fn(Arc<dyn Files>) -> anyhow::Result<()> + Send>;

pub struct Reload {
    what: &'static str,
    watcher: Watcher,
    load: Loader,
}

impl Reload {
    pub fn new(
        what: &'static str,
        watcher: Watcher,
        load: impl Fn(Arc<dyn Files>) -> anyhow::Result<()> + Send + 'static,
    ) -> Reload {
        Reload { what, watcher, load: Box::new(load) }
    }

    fn run(&mut self) {
        match self.watcher.load(&self.load) {
            Ok(()) => tracing::info!(what = self.what, "reloaded"),
            Err(error) => tracing::error!(
                what = self.what,
                cause = format!("{error:#}"),
                "cannot reload: the last good ones stay in force"
            ),
        }
    }
}

/// Has to be called inside the runtime. Loading gets a thread of its own, since compiling takes a while.
pub fn start(mut reloads: Vec<Reload>) -> io::Result<()> {
    let (mut hangups, (wake, woken)) = (signal(SignalKind::hangup())?, sync_channel(1));
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let _ = wake.try_send(());
        }
    });
    let watch = move || loop {
        let is_forced = match woken.recv_timeout(PERIOD) {
            Err(RecvTimeoutError::Disconnected) => return,
            woken => woken.is_ok(),
        };
        reloads.iter_mut().filter(|reload| is_forced || reload.watcher.has_changed()).for_each(Reload::run);
    };
    // The compiler recurses as deep as a policy nests, so it gets the main thread's stack size.
    std::thread::Builder::new().name("reload".into()).stack_size(8 << 20).spawn(watch).map(drop)
}
