//! HTTP/1 on bare sockets, so that a test sees the very bytes that were sent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};

use super::DEADLINE;

pub type Headers = Vec<(String, String)>;

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub start: String,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub trailers: Headers,
}

impl Message {
    /// `line` is a method and a target.
    pub fn request(line: &str) -> Message {
        let host = line.split("://").nth(1).map_or("service", |rest| rest.split('/').next().unwrap());
        Message { start: format!("{line} HTTP/1.1"), ..Message::default() }.with("Host", host)
    }

    pub fn response(status: u16) -> Message {
        Message { start: format!("HTTP/1.1 {status} Status"), ..Message::default() }
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Message {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn with_all(mut self, headers: Headers) -> Message {
        self.headers.extend(headers);
        self
    }

    pub fn with_body(self, body: impl Into<Vec<u8>>) -> Message {
        Message { body: body.into(), ..self }
    }

    pub fn status(&self) -> u16 {
        self.start.split(' ').nth(1).unwrap().parse().unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
            .collect()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    /// The headers whose names start with one of `starts`.
    pub fn only(&self, starts: &[&str]) -> Headers {
        self.headers
            .iter()
            .filter(|(name, _)| starts.iter().any(|start| name.to_lowercase().starts_with(start)))
            .cloned()
            .collect()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The reason of a refusal, or else the status.
    pub fn outcome(&self) -> String {
        let problem: serde_json::Value = serde_json::from_slice(&self.body).unwrap_or_default();
        problem["reason"]
            .as_str()
            .filter(|_| self.status() == 403)
            .map_or_else(|| self.status().to_string(), str::to_owned)
    }

    pub fn head(&self) -> String {
        format!(
            "{}\r\n{}\r\n",
            self.start,
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect::<String>()
        )
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn new(tcp: TcpStream) -> Connection {
        tcp.set_read_timeout(Some(DEADLINE)).unwrap();
        tcp.set_nodelay(true).unwrap();
        Connection(BufReader::new(tcp))
    }

    pub fn to(address: SocketAddr) -> Connection {
        Connection::new(TcpStream::connect(address).unwrap())
    }

    /// A peer that has closed shows in what is read next.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Connection {
        let _ = self.0.get_mut().write_all(bytes.as_ref());
        self
    }

    pub fn send(&mut self, message: &Message) -> &mut Connection {
        let needs_length = !message.body.is_empty() || !message.start.starts_with("GET");
        let head = if needs_length {
            message.clone().with("Content-Length", message.body.len()).head()
        } else {
            message.head()
        };
        self.write([head.as_bytes(), &message.body].concat())
    }

    pub fn shut_write(&mut self) -> &mut Connection {
        self.0.get_ref().shutdown(Shutdown::Write).unwrap();
        self
    }

    /// Closes with a reset.
    pub fn reset(self) {
        let _ = socket2::SockRef::from(self.0.get_ref()).set_linger(Some(std::time::Duration::ZERO));
    }

    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line) {
            Err(error) => {
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither an answer nor a close came")
            }
            Ok(_) if line.ends_with(b"\n") => return Some(String::from_utf8_lossy(&line).trim_end().into()),
            Ok(_) => {}
        }
        None
    }

    fn fields(&mut self) -> Option<Headers> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.into(), value.trim().into()));
        }
        Some(fields)
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { start: self.line()?, headers: self.fields()?, ..Message::default() })
    }

    pub fn bytes(&mut self, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    /// Empty for the last one.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let len = usize::from_str_radix(&self.line()?, 16).ok()?;
        if len == 0 { Some(Vec::new()) } else { self.bytes(len).filter(|_| self.line().is_some()) }
    }

    pub fn body_of(&mut self, mut message: Message) -> Option<Message> {
        if message.header("transfer-encoding").is_some() {
            while let chunk @ [_, ..] = &self.chunk()?[..] {
                message.body.extend(chunk);
            }
            message.trailers = self.fields()?;
        } else if let Some(len) = message.header("content-length") {
            message.body = self.bytes(len.parse().ok()?)?;
        } else if message.start.starts_with("HTTP/") {
            self.0.read_to_end(&mut message.body).ok()?;
        }
        Some(message)
    }

    /// `None` when the peer closes before a whole message.
    pub fn try_read(&mut self) -> Option<Message> {
        let head = self.head()?;
        self.body_of(head)
    }

    #[track_caller]
    pub fn read(&mut self) -> Message {
        self.try_read().expect("the peer closed the connection")
    }

    pub fn is_closed(&mut self) -> bool {
        self.line().is_none()
    }
}

#[track_caller]
pub fn ask(address: SocketAddr, request: &Message) -> Message {
    Connection::to(address).send(request).read()
}

/// A service on a free port. It stops listening when dropped.
pub struct Server {
    pub address: SocketAddr,
    accepted: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
}

impl Server {
    pub fn raw(serve: impl Fn(Connection) + Send + Sync + 'static) -> Server {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        let server = Server {
            address: listener.local_addr().unwrap(),
            accepted: Arc::default(),
            stop: Arc::default(),
        };
        let (serve, accepted, stop) = (Arc::new(serve), server.accepted.clone(), server.stop.clone());
        std::thread::spawn(move || {
            for tcp in listener.incoming().flatten().take_while(|_| !stop.load(SeqCst)) {
                accepted.fetch_add(1, SeqCst);
                let serve = serve.clone();
                std::thread::spawn(move || serve(Connection::new(tcp)));
            }
        });
        server
    }

    pub fn answering(answer: impl Fn(Message) -> Message + Send + Sync + 'static) -> Server {
        Server::raw(move |mut connection| {
            while let Some(request) = connection.try_read() {
                connection.send(&answer(request));
            }
        })
    }

    /// Answers 200 with the request's body.
    pub fn echo() -> Server {
        Server::answering(|request| Message::response(200).with_body(request.body))
    }

    pub fn connections(&self) -> usize {
        self.accepted.load(SeqCst)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

/// A service that the test itself plays, one connection at a time.
pub struct Manual {
    pub server: Server,
    incoming: Receiver<Connection>,
}

/// A request that a [`Manual`] service is working on.
pub struct Pending {
    pub request: Message,
    pub connection: Connection,
}

impl Manual {
    pub fn start() -> Manual {
        let (sender, incoming) = channel();
        Manual { server: Server::raw(move |connection| drop(sender.send(connection))), incoming }
    }

    #[track_caller]
    pub fn accept(&self) -> Connection {
        self.incoming.recv_timeout(DEADLINE).expect("no request reached the service")
    }

    #[track_caller]
    pub fn next(&self) -> Pending {
        let mut connection = self.accept();
        Pending { request: connection.read(), connection }
    }
}

impl Pending {
    /// Closes the connection, so that the next request comes on a new one.
    pub fn answer(mut self, response: Message) {
        self.connection.send(&response.with("Connection", "close"));
    }

    pub fn ok(self) {
        self.answer(Message::response(200));
    }

    /// A call that passes on this request's `baggage`.
    pub fn call(&self, line: &str) -> Message {
        Message::request(line).with_all(self.request.only(&["baggage"]))
    }
}

/// A port that refuses connections for as long as the socket lives.
pub fn dead_port() -> (SocketAddr, socket2::Socket) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&"127.0.0.1:0".parse::<SocketAddr>().unwrap().into()).unwrap();
    (socket.local_addr().unwrap().as_socket().unwrap(), socket)
}
