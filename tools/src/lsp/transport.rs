//! Messages on standard input and output.
//!
//! `lsp-server`'s own transport ends at the first message that is not JSON. Its length is known from its header, so
//! this one passes over it and goes on.

use std::io::{self, stdin, stdout};
use std::string::FromUtf8Error;
use std::thread::{self, JoinHandle};

use lsp_server::{Connection, Message};

use crate::output::note;

pub struct Threads([JoinHandle<io::Result<()>>; 2]);

pub fn stdio() -> (Connection, Threads) {
    let (connection, Connection { sender, receiver }) = Connection::memory();
    let writer =
        thread::spawn(move || receiver.iter().try_for_each(|message| message.write(&mut stdout().lock())));
    let reader = thread::spawn(move || {
        while let Some(message) = next_message()? {
            let is_last = matches!(&message, Message::Notification(notice) if notice.method == "exit");
            if sender.send(message).is_err() || is_last {
                break;
            }
        }
        Ok(())
    });
    (connection, Threads([writer, reader]))
}

fn next_message() -> io::Result<Option<Message>> {
    loop {
        match Message::read(&mut stdin().lock()) {
            Err(error) if is_in_payload(&error) => {
                note("warning: a message of the editor is malformed, and is ignored")
            }
            result => return result,
        }
    }
}

/// After a malformed header, nothing tells where the next message begins.
fn is_in_payload(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<FromUtf8Error>())
        || error.to_string().starts_with("malformed LSP payload")
}

impl Threads {
    /// Waits until all is written. The connection has to be dropped first.
    pub fn join(self) -> io::Result<()> {
        for thread in self.0 {
            thread.join().map_err(|_| io::Error::other("a thread has stopped"))??;
        }
        Ok(())
    }
}
