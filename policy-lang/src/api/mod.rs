//! Which request is which API, and where its fields are.

mod captures;
mod dispatch;
pub(crate) mod field;
pub(crate) mod inspect;
mod outline;
mod protobuf;
pub(crate) mod protocol;
pub(crate) mod route;
pub(crate) mod router;
pub(crate) mod schema;
mod signature;

use std::fmt;

use foldhash::HashMap;

pub use self::dispatch::Dispatched;
pub use self::field::{Field, FieldSource, Issuer, Refinement, Selection, TextPattern};
pub use self::outline::{
    DeclaredApi, DeclaredField, DeclaredRoute, DeclaredSelector, Mark, Objection, PathPart, is_plain_name,
};
pub use self::protobuf::load_schema;
pub use self::schema::{Files, NoFiles, ProtoPath};
use self::{route::Route, router::Router};
use crate::diagnostic::closest;
use crate::text::printable;

/// The two events of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Side {
    Call,
    Ret,
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Side::Call { "call" } else { "ret" })
    }
}

/// An API of one compiled program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ApiId(pub(crate) u32);

impl ApiId {
    /// Its place among [`Apis::iter`].
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug)]
pub struct Api {
    pub(crate) name: String,
    pub(crate) routes: Vec<Route>,
    pub(crate) fields: [Vec<Field>; 2],
    pub(crate) unary_reply: bool,
    /// By side: whether an imported schema says that it is a stream of messages.
    pub(crate) streams: [bool; 2],
}

impl Api {
    /// The place of the built-in `status` among the fields of every return.
    pub const STATUS: usize = 0;
    /// The place of the built-in `ok` among the fields of every return.
    pub const OK: usize = 1;

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn fields(&self, side: Side) -> &[Field] {
        &self.fields[side as usize]
    }

    /// The place of the field `name` among [`Api::fields`].
    pub fn field(&self, side: Side, name: &str) -> Result<usize, Unknown> {
        let names = || self.fields(side).iter().map(|field| field.name.as_str());
        names().position(|known| known == name).ok_or_else(|| {
            let (api, shown) = (&self.name, printable(name));
            let advice = format!("declare it in `api {api}`, as in `{side} {shown} = header \"…\"`");
            Unknown::new(format!("`{side} {api}` has no field `{shown}`"), closest(name, names()), advice)
        })
    }

    /// The hosts after `on` in its routes.
    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        self.routes.iter().filter_map(|route| route.host.as_deref())
    }

    /// Whether an imported schema says that this gRPC method replies with one message.
    pub fn has_unary_reply(&self) -> bool {
        self.unary_reply
    }
}

/// A name that nothing declares.
#[derive(Debug, thiserror::Error)]
#[error("{message}: {help}")]
pub struct Unknown {
    pub(crate) message: String,
    pub(crate) help: String,
    /// The declared name that was probably meant.
    pub(crate) near: Option<String>,
}

impl Unknown {
    fn new(message: String, near: Option<&str>, advice: String) -> Unknown {
        let help = near.map_or(advice, |near| format!("did you mean `{near}`?"));
        Unknown { message, help, near: near.map(str::to_owned) }
    }
}

/// All declared APIs.
#[derive(Debug, Default)]
pub struct Apis {
    pub(crate) list: Vec<Api>,
    pub(crate) by_name: HashMap<String, ApiId>,
    pub(crate) router: Router,
    pub(crate) selectors: Vec<Field>,
    pub(crate) issuers: Vec<Issuer>,
}

impl Apis {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (ApiId, &Api)> {
        self.list.iter().enumerate().map(|(index, api)| (ApiId(index as u32), api))
    }

    pub fn get(&self, api: ApiId) -> &Api {
        &self.list[api.index()]
    }

    pub fn named(&self, name: &str) -> Result<ApiId, Unknown> {
        self.by_name.get(name).copied().ok_or_else(|| {
            let (shown, near) = (printable(name), closest(name, self.list.iter().map(Api::name)));
            let advice = format!("declare it, as in `api {shown} = GET \"/path\"`");
            Unknown::new(format!("there is no API named `{shown}`"), near, advice)
        })
    }

    /// The API of a request. `hosts` are the names that its destination goes by, the most telling first.
    /// Routes with a `where` are left to [`Apis::dispatch`].
    pub fn recognise(&self, method: &str, hosts: &[&str], path: &str) -> Option<Recognised> {
        self.router.find(&self.list, (method, hosts, path), None)
    }

    /// The route with `on` that a request would match if it went to another host.
    pub fn recognise_on_any_host(&self, method: &str, path: &str) -> Option<Recognised> {
        self.router.find_on_any_host(&self.list, method, path)
    }

    /// The host after `on` in the route that recognised the request.
    pub fn route_host(&self, found: Recognised) -> Option<&str> {
        self[found.api].routes[found.route as usize].host.as_deref()
    }

    /// Whether a route of `api` has an `on`.
    pub fn has_host(&self, api: ApiId) -> bool {
        self[api].routes.iter().any(|route| route.host.is_some())
    }

    pub fn issuers(&self) -> &[Issuer] {
        &self.issuers
    }

    /// Whether the request was recognised by a `grpc` route.
    pub fn is_grpc(&self, found: Recognised) -> bool {
        self[found.api].routes[found.route as usize].grpc
    }

    /// The path of the route that recognised the request, as in `/users/{id}`.
    pub fn route_path(&self, found: Recognised) -> String {
        let text = self[found.api].routes[found.route as usize].canonical();
        percent_encoding::percent_decode_str(text.find('/').map_or("/", |start| &text[start..]))
            .decode_utf8_lossy()
            .into_owned()
    }

    /// What `{name}` stands for in a `path` that was recognised as `found`.
    pub fn path_value<'p>(&self, found: Recognised, name: &str, path: &'p str) -> crate::Value<'p> {
        let route = &self[found.api].routes[found.route as usize];
        match (found.reading, route::split_after_decoding(path)) {
            (Reading::Plain, _) => route.value(name, path),
            (Reading::Decoded, Some((decoded, _))) => route.value(name, &decoded).into_owned(),
            _ => crate::Value::Unreadable,
        }
    }
}

impl std::ops::Index<ApiId> for Apis {
    type Output = Api;

    fn index(&self, id: ApiId) -> &Api {
        &self.list[id.index()]
    }
}

/// The API that a request is, and by which of its routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recognised {
    pub api: ApiId,
    route: u32,
    reading: Reading,
}

/// Servers disagree on whether `%2F` and a backslash end a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reading {
    /// They do not, which is the rule.
    Plain,
    /// The request is an API only if they do.
    Decoded,
    /// If they do, a `..` changes what the segments are.
    Climbing,
    TwoApis,
}

impl Recognised {
    /// Stands for a request of `api` that is not at hand.
    pub fn by_first_route(api: ApiId) -> Recognised {
        Recognised { api, route: 0, reading: Reading::Plain }
    }

    /// Whether a `..` behind an encoded slash makes the request another API to some servers.
    pub fn is_ambiguous(self) -> bool {
        self.reading == Reading::TwoApis
    }
}
