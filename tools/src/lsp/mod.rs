//! `safenom lsp`: a language server on standard input and output.
//!
//! It takes one message at a time, and keeps nothing but the open buffers. Diagnostics, formatting and tests come from
//! the code that the other commands use. The rest works on the [`outline`](crate::outline), which half-typed text has too.

mod completion;
mod diagnostics;
mod highlighting;
mod namespace;
mod navigation;
mod positions;
mod rename;
mod requests;
mod running;
mod schemas;
mod transport;
mod workspace;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use lsp_server::{Connection, ErrorCode, Message, Notification, Request, Response};
use serde_json::{Value, json};

use self::namespace::Layout;
use self::positions::{Extent, Lines, path_of};
use self::requests::parameter;
use self::workspace::{Workspace, normalised};
use crate::output::note;

/// Files are compiled once no key has been pressed for this long.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// Changes nothing. Some editors pass it to every server
    #[arg(long, hide = true)]
    stdio: bool,
}

pub fn run(_: &Args) -> anyhow::Result<ExitCode> {
    let (connection, threads) = transport::stdio();
    let (id, params) = connection.initialize_start().context("no editor has started a session")?;
    let about = json!({"name": "safenom", "version": env!("CARGO_PKG_VERSION")});
    connection
        .initialize_finish(id, json!({"capabilities": requests::capabilities(), "serverInfo": about}))?;

    let mut server =
        Server { connection, workspace: Workspace::default(), published: BTreeMap::new(), is_stale: false };
    server.workspace.layout = layout(&params);
    if params["capabilities"]["workspace"]["didChangeWatchedFiles"]["dynamicRegistration"] == true {
        server.watch_files()?;
    }
    let was_shut_down = server.serve()?;
    drop(server);
    threads.join().context("cannot talk to the editor")?;
    Ok(crate::exit_code(was_shut_down))
}

fn layout(params: &Value) -> Layout {
    let folders = params["workspaceFolders"].as_array().into_iter().flatten().map(|folder| &folder["uri"]);
    let roots = Vec::from_iter(folders.chain([&params["rootUri"]]).filter_map(Value::as_str).map(path_of));
    let paths: Vec<PathBuf> = parameter(params, "/initializationOptions/paths").unwrap_or_default();
    let in_roots = roots.iter().flat_map(|root| paths.iter().map(|path| root.join(path)));
    let configured = in_roots.chain(paths.iter().filter(|path| path.is_absolute()).cloned());
    Layout { configured: configured.map(|path| normalised(&path)).collect(), roots, ..Layout::default() }
}

struct Server {
    connection: Connection,
    workspace: Workspace,
    /// By URI, the diagnostics that the editor shows.
    published: BTreeMap<String, Vec<Value>>,
    /// Something has changed since those were worked out.
    is_stale: bool,
}

impl Server {
    /// Returns whether the editor ended the session in good order.
    fn serve(&mut self) -> anyhow::Result<bool> {
        loop {
            let received = match self.is_stale {
                true => self.connection.receiver.recv_timeout(PAUSE).ok(),
                false => self.connection.receiver.recv().ok(),
            };
            match received {
                None if self.is_stale => self.publish()?,
                None => return Ok(false),
                Some(Message::Request(request)) if self.connection.handle_shutdown(&request)? => {
                    return Ok(true);
                }
                Some(Message::Request(request)) => {
                    let response = self.respond(request);
                    self.send(response)?;
                }
                Some(Message::Notification(Notification { method, params })) => {
                    if let Err(error) = self.take_notice(&method, &params) {
                        note(format_args!("warning: {method}: {error:#}"));
                    }
                }
                Some(Message::Response(_)) => {}
            }
        }
    }

    fn send(&self, message: impl Into<Message>) -> anyhow::Result<()> {
        self.connection.sender.send(message.into()).context("the editor has gone")
    }

    fn watch_files(&self) -> anyhow::Result<()> {
        let watchers = json!({"watchers": [{"globPattern": "**/*.snom"}, {"globPattern": "**/*.proto"}]});
        let registration =
            json!({"id": "files", "method": "workspace/didChangeWatchedFiles", "registerOptions": watchers});
        self.send(Request::new(
            1.into(),
            "client/registerCapability".into(),
            json!({"registrations": [registration]}),
        ))
    }

    fn respond(&mut self, Request { id, method, params }: Request) -> Response {
        let result = match requests::handler(&method) {
            Some(handler) => parameter::<String>(&params, "/textDocument/uri")
                .and_then(|uri| handler(&self.workspace.project(&uri)?, &params)),
            None if method == "workspace/executeCommand" => self.run_test(&params),
            None => {
                return Response::new_err(
                    id,
                    ErrorCode::MethodNotFound as i32,
                    format!("{method} is not supported"),
                );
            }
        };
        match result {
            Ok(value) => Response::new_ok(id, value),
            Err(error) => Response::new_err(id, ErrorCode::RequestFailed as i32, format!("{error:#}")),
        }
    }

    fn run_test(&mut self, params: &Value) -> anyhow::Result<Value> {
        ensure!(params["command"] == running::COMMAND, "the only command is {}", running::COMMAND);
        let project = self.workspace.project(&parameter::<String>(params, "/arguments/0")?)?;
        let running::Outcome { passed, message } =
            running::run(&project, parameter(params, "/arguments/1")?)?;
        // The protocol's numbers for information and for an error.
        let shown = json!({"type": if passed { 3 } else { 1 }, "message": message});
        self.send(Notification::new("window/showMessage".into(), shown))?;
        Ok(json!({"passed": passed, "message": message}))
    }

    fn take_notice(&mut self, method: &str, params: &Value) -> anyhow::Result<()> {
        let uri = || parameter::<String>(params, "/textDocument/uri");
        match method {
            "textDocument/didChange" => self.change(&uri()?, params)?,
            "textDocument/didOpen" => {
                self.workspace.set_text(&uri()?, &parameter::<String>(params, "/textDocument/text")?)
            }
            "textDocument/didClose" => self.workspace.close(&uri()?),
            "textDocument/didSave" | "workspace/didChangeWatchedFiles" => {}
            _ => return Ok(()),
        }
        if method != "textDocument/didChange" {
            self.workspace.forget_folders();
        }
        self.is_stale = true;
        Ok(())
    }

    fn change(&mut self, uri: &str, params: &Value) -> anyhow::Result<()> {
        let mut text = self.workspace.text(uri).context("the file is not open")?.to_owned();
        for change in params["contentChanges"].as_array().into_iter().flatten() {
            let lines = Lines::of(&text);
            let (start, end) = match parameter::<Option<Extent>>(change, "/range")? {
                Some(extent) => (lines.offset(extent.start), lines.offset(extent.end)),
                None => (0, text.len()),
            };
            text.replace_range(start..end.max(start), &parameter::<String>(change, "/text")?);
        }
        self.workspace.set_text(uri, &text);
        Ok(())
    }

    /// Compiles each name space that has an open file. An open file always gets its diagnostics anew, since an
    /// editor moves or drops them as the text changes.
    fn publish(&mut self) -> anyhow::Result<()> {
        let mut open = self.workspace.open_uris();
        // A file may be in the name space of a folder further up, which then speaks for it.
        open.sort_by_key(|uri| uri.matches('/').count());
        let mut current = BTreeMap::new();
        for uri in &open {
            if !current.contains_key(uri) {
                for (uri, found) in diagnostics::of(&self.workspace.project(uri)?) {
                    current.entry(uri).or_insert(found);
                }
            }
        }
        for uri in self.published.keys() {
            current.entry(uri.clone()).or_default();
        }
        for (uri, found) in &current {
            if open.contains(uri) || found != self.published.get(uri).unwrap_or(&Vec::new()) {
                let params = json!({"uri": uri, "diagnostics": found});
                self.send(Notification::new("textDocument/publishDiagnostics".into(), params))?;
            }
        }
        current.retain(|_, found| !found.is_empty());
        (self.published, self.is_stale) = (current, false);
        Ok(())
    }
}
