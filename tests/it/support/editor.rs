//! The editor's side of the Language Server Protocol, with `safenom lsp` as a child process.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::mpsc::{Receiver, channel};

use serde_json::{Value, json};

use super::DEADLINE;
use super::process::{Folder, TOOL};

pub struct Editor {
    pub folder: Folder,
    pub server: Child,
    messages: Receiver<Value>,
    requests: u64,
}

fn read_message(output: &mut BufReader<ChildStdout>) -> Option<Value> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        output.read_line(&mut head).ok().filter(|&count| count > 0)?;
    }
    let mut body = vec![0; head.trim().strip_prefix("Content-Length: ").unwrap().parse().unwrap()];
    output.read_exact(&mut body).ok()?;
    serde_json::from_slice(&body).ok()
}

/// The position of a byte offset.
pub fn position(text: &str, offset: usize) -> Value {
    let line = text[..offset].rsplit('\n').next().unwrap();
    json!({"line": text[..offset].matches('\n').count(), "character": line.encode_utf16().count()})
}

/// The byte offsets of a range.
pub fn offsets(text: &str, range: &Value) -> std::ops::Range<usize> {
    let offset = |wanted: &Value| {
        (0..=text.len()).find(|&at| text.is_char_boundary(at) && position(text, at) == *wanted)
    };
    offset(&range["start"]).unwrap()..offset(&range["end"]).unwrap()
}

pub fn edited(text: &str, edits: &Value) -> String {
    let mut edits =
        Vec::from_iter(edits.as_array().unwrap().iter().map(|edit| (offsets(text, &edit["range"]), edit)));
    edits.sort_by_key(|(range, _)| range.start);
    let mut text = text.to_owned();
    for (range, edit) in edits.into_iter().rev() {
        text.replace_range(range, edit["newText"].as_str().unwrap());
    }
    text
}

impl Editor {
    /// With a workspace that has `files`, and the server's `options`.
    pub fn start(files: &[(&str, &str)], options: Value) -> Editor {
        let folder = Folder::with_policy("");
        std::fs::remove_file(folder.path("p.snom")).unwrap();
        for (name, text) in files {
            folder.write(name, text);
        }
        let mut server =
            folder.command(TOOL, "lsp").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut output, (sender, messages)) = (BufReader::new(server.stdout.take().unwrap()), channel());
        std::thread::spawn(
            move || while read_message(&mut output).is_some_and(|it| sender.send(it).is_ok()) {},
        );
        let mut editor = Editor { folder, server, messages, requests: 0 };
        editor.request(
            "initialize",
            json!({"capabilities": {}, "rootUri": editor.uri(""), "initializationOptions": options}),
        );
        editor.notify("initialized", json!({}));
        editor
    }

    pub fn uri(&self, name: &str) -> String {
        format!("file://{}", self.folder.path(name).display()).replace(' ', "%20")
    }

    fn send(&mut self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        let body = message.to_string();
        write!(self.server.stdin.as_mut().unwrap(), "Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    }

    pub fn notify(&mut self, method: &str, params: Value) {
        self.send(json!({"method": method, "params": params}));
    }

    pub fn wait_for(&self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        std::iter::repeat_with(|| self.messages.recv_timeout(DEADLINE).unwrap()).find(is_wanted).unwrap()
    }

    /// The result, or else the error's message.
    pub fn request(&mut self, method: &str, params: Value) -> Value {
        self.requests += 1;
        self.send(json!({"id": self.requests, "method": method, "params": params}));
        let response = self.wait_for(|message| message["id"] == self.requests);
        response.get("result").unwrap_or(&response["error"]["message"]).clone()
    }

    pub fn open(&mut self, name: &str, text: &str) {
        self.notify("textDocument/didOpen", json!({"textDocument": {"uri": self.uri(name), "text": text}}));
    }

    pub fn change(&mut self, name: &str, text: &str) {
        let params = json!({"textDocument": {"uri": self.uri(name)}, "contentChanges": [{"text": text}]});
        self.notify("textDocument/didChange", params);
    }

    /// The next ones that are published for the file.
    pub fn diagnostics(&self, name: &str) -> Vec<Value> {
        let published = self.wait_for(|message| message["params"]["uri"] == self.uri(name));
        published["params"]["diagnostics"].as_array().unwrap().clone()
    }

    /// Opens `marked` without its `‸`, and asks `textDocument/METHOD` there.
    pub fn ask(&mut self, method: &str, name: &str, marked: &str, mut params: Value) -> Value {
        let cursor = position(marked, marked.find('‸').unwrap_or(0));
        self.open(name, &marked.replace('‸', ""));
        params["textDocument"] = json!({"uri": self.uri(name)});
        params["range"] = json!({"start": cursor, "end": cursor});
        params["position"] = cursor;
        self.request(&format!("textDocument/{method}"), params)
    }
}

impl Drop for Editor {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
