//! One vocabulary for two versions of a policy.
//!
//! Each version has its own program, with its own names for APIs and fields. A request is the same request
//! to both if its routes are, and a value is the same value if its source is, so a renaming changes nothing.
//! What keeps its name while its meaning changes is paired by name, and `declarations` reports it.

use policy_lang::inspect::{FieldUse, RouteShape, SegmentShape};
use policy_lang::{Api, ApiId, Apis, Field, FieldSource, Label, Policy, Program, Side};

/// The places of the two versions in every array of two.
pub const OLD: usize = 0;
pub const NEW: usize = 1;

pub struct Pair<'p> {
    pub programs: [&'p Program; 2],
    pub policies: [&'p Policy; 2],
    /// The requests that at least one version sees.
    pub requests: Vec<Request>,
    pub fields: Vec<SharedField>,
    pub moved_fields: Vec<MovedField>,
}

/// A field that both versions use under one name, and read from different sources.
pub struct MovedField {
    pub request: usize,
    pub side: Side,
    pub name: String,
}

/// A kind of request.
pub struct Request {
    /// `None` where a version does not declare it.
    pub apis: [Option<ApiId>; 2],
}

/// A value of a call or a return that at least one version has a condition on.
pub struct SharedField {
    /// A place among [`Pair::requests`].
    pub request: usize,
    pub side: Side,
    pub is_list: bool,
    /// For each version, the places of the fields that read it.
    pub places: [Vec<usize>; 2],
    /// For each version, its slots in the policy and what is asked of them.
    pub uses: [Vec<(usize, FieldUse)>; 2],
}

impl SharedField {
    pub fn all_uses(&self) -> impl Iterator<Item = &FieldUse> {
        self.uses.iter().flatten().map(|(_, asked)| asked)
    }

    pub fn is_status(&self) -> bool {
        self.side == Side::Ret && self.places.iter().any(|places| places.contains(&Api::STATUS))
    }

    pub fn is_ok(&self) -> bool {
        self.side == Side::Ret && self.places.iter().any(|places| places.contains(&Api::OK))
    }
}

/// Without the names of their placeholders.
pub fn sorted_routes(apis: &Apis, api: ApiId) -> Vec<RouteShape> {
    let mut routes = Vec::from_iter(apis.route_shapes(api).into_iter().map(unnamed));
    routes.sort();
    routes
}

fn unnamed(mut route: RouteShape) -> RouteShape {
    // After `where path "id"`, the names say which segment picks the API.
    if route.selector.as_ref().is_some_and(|(source, ..)| source.iter().any(|word| word == "path")) {
        return route;
    }
    for segment in &mut route.segments {
        if let SegmentShape::One(name) | SegmentShape::Rest(name) = segment {
            name.clear();
        }
    }
    route
}

/// What `field` reads, with a placeholder given by its place in each route and not by its name.
fn source_by_place(apis: &Apis, api: ApiId, field: &Field) -> Vec<String> {
    let FieldSource::Path(name) = &field.source else { return apis.source_shape(field) };
    let is_it = |segment: &SegmentShape| matches!(segment, SegmentShape::One(own) | SegmentShape::Rest(own) if own == name);
    let mut routes = apis.route_shapes(api);
    routes.sort_by_cached_key(|route| unnamed(route.clone()));
    let places = Vec::from_iter(routes.iter().map(|route| route.segments.iter().position(is_it)));
    let mut field = field.clone();
    field.source = FieldSource::Path(format!("{places:?}"));
    apis.source_shape(&field)
}

/// The APIs that `policy` names, as opposed to those that it sees through `over all`.
pub fn named_apis(policy: &Policy, apis: &Apis) -> Vec<ApiId> {
    apis.iter().map(|(api, _)| api).filter(|&api| policy.names(&[api]).is_some()).collect()
}

/// What `api` of `own` is among `others`.
fn counterpart(api: ApiId, own: &Apis, others: &Apis) -> Option<ApiId> {
    let with_routes_of = |api, from: &Apis, among: &Apis| {
        let routes = sorted_routes(from, api);
        among.iter().map(|(other, _)| other).find(|&other| sorted_routes(among, other) == routes)
    };
    let namesake = others.named(own[api].name()).ok();
    with_routes_of(api, own, others)
        .or(namesake.filter(|&other| with_routes_of(other, others, own).is_none()))
}

impl<'p> Pair<'p> {
    pub fn new(programs: [&'p Program; 2], policies: [&'p Policy; 2]) -> Pair<'p> {
        let mut pair =
            Pair { programs, policies, requests: Vec::new(), fields: Vec::new(), moved_fields: Vec::new() };
        for version in [NEW, OLD] {
            for api in named_apis(policies[version], programs[version].apis()) {
                pair.add_request(version, api);
            }
        }
        if policies.iter().any(|policy| policy.options().over_all) {
            pair.add_any_other_request();
        }
        for request in 0..pair.requests.len() {
            for side in [Side::Call, Side::Ret] {
                pair.add_fields(request, side);
            }
        }
        pair
    }

    /// `None` when the version does not see the request.
    pub fn label(&self, version: usize, request: usize, side: Side) -> Option<Label> {
        self.policies[version].label(side, self.requests[request].apis[version])
    }

    /// The API that `request` is to a version, if its policy names that.
    pub fn named_api(&self, version: usize, request: &Request) -> Option<ApiId> {
        request.apis[version].filter(|&api| self.policies[version].names(&[api]).is_some())
    }

    /// The fields that a version declares for an event.
    pub fn declared(&self, version: usize, request: usize, side: Side) -> &'p [Field] {
        let apis = self.programs[version].apis();
        self.requests[request].apis[version].map_or(&[], |api| apis[api].fields(side))
    }

    fn request_for(&self, version: usize, api: ApiId) -> Request {
        let other = counterpart(api, self.programs[version].apis(), self.programs[1 - version].apis());
        Request { apis: if version == OLD { [Some(api), other] } else { [other, Some(api)] } }
    }

    fn add_request(&mut self, version: usize, api: ApiId) {
        if self.requests.iter().all(|known| known.apis[version] != Some(api)) {
            self.requests.push(self.request_for(version, api));
        }
    }

    /// One request stands for all that neither version names. A declared one is taken if there is one, since
    /// a test can name that.
    fn add_any_other_request(&mut self) {
        let mut declared = self.programs[NEW].apis().iter().map(|(api, _)| api);
        let other = declared.find(|&api| self.requests.iter().all(|known| known.apis[NEW] != Some(api)));
        self.requests.push(other.map_or(Request { apis: [None, None] }, |api| self.request_for(NEW, api)));
    }

    fn add_fields(&mut self, request: usize, side: Side) {
        let declared = [OLD, NEW].map(|version| self.declared(version, request, side));
        let uses = [OLD, NEW].map(|version| {
            let label = self.label(version, request, side);
            label.map(|label| self.policies[version].field_uses(label)).unwrap_or_default()
        });
        let ids = self.requests[request].apis;
        let routes =
            [OLD, NEW].map(|version| Some(sorted_routes(self.programs[version].apis(), ids[version]?)));
        let mut sources = [OLD, NEW].map(|version| {
            let apis = self.programs[version].apis();
            Vec::from_iter(declared[version].iter().map(|field| match ids[version] {
                Some(api) if routes[OLD] == routes[NEW] => source_by_place(apis, api, field),
                _ => apis.source_shape(field),
            }))
        });

        for new in uses[NEW].iter().map(|asked| asked.field) {
            let name = &declared[NEW][new].name;
            let namesake =
                uses[OLD].iter().map(|asked| asked.field).find(|&old| declared[OLD][old].name == *name);
            if let Some(old) = namesake.filter(|&old| sources[OLD][old] != sources[NEW][new]) {
                self.moved_fields.push(MovedField { request, side, name: name.clone() });
                if declared[OLD][old].is_list() == declared[NEW][new].is_list() {
                    sources[NEW][new] = sources[OLD][old].clone();
                }
            }
        }

        let mut seen = Vec::new();
        for version in [NEW, OLD] {
            for asked in &uses[version] {
                let source = &sources[version][asked.field];
                if seen.contains(&source) {
                    continue;
                }
                seen.push(source);
                let places = [OLD, NEW].map(|version| {
                    Vec::from_iter(
                        (0..sources[version].len()).filter(|&place| sources[version][place] == *source),
                    )
                });
                let uses = [OLD, NEW].map(|version| {
                    let slots = uses[version].iter().cloned().enumerate();
                    slots.filter(|(_, asked)| places[version].contains(&asked.field)).collect()
                });
                let is_list = declared[version][asked.field].is_list();
                self.fields.push(SharedField { request, side, is_list, places, uses });
            }
        }
    }
}
