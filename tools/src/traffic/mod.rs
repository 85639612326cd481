//! What a set of traces says about a system: its APIs, who calls whom, where values go and where context is lost.
//!
//! `discover` writes this down as policies, and `view` shows it. The steps are a module each: `trees` reads the traces,
//! `routes` folds the paths that nothing declares into routes, `fields` says what each recorded key is, `flows` finds
//! the fields that agree, `context` the services whose calls could not be followed, and `service_headers` what the others
//! need for that.

pub mod context;
mod fields;
mod flows;
pub mod names;
mod routes;
mod service_headers;
mod trees;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::anyhow;
use policy_lang::{ApiId, Program};
use prost_reflect::DescriptorPool;
use sidecar::load::{Disk, shown};

pub use self::context::LostContext;
pub use self::fields::{Blank, Encoding, FieldSummary, Place, Standing};
pub use self::flows::{Flow, FlowKind};
pub use self::routes::Route;
use self::service_headers::FewerHeaders;
use self::trees::{Forest, Kind};
use crate::output::counted;

pub const NO_INNER_CALL: &str = "no trace has a call inside another, so nothing protects the calls that services make. \
    Send requests that lead to some. Those have to go through their sidecar's egress, with the context that they received";

pub fn no_good_run(api: &str, traces: usize) -> String {
    format!(
        "saw no good run of {api}: it failed each time, in {}. Record it while it works",
        counted(traces, "trace")
    )
}

pub fn left_out(gaps: usize) -> String {
    let traces = counted(gaps, "trace");
    format!(
        "left out {traces} with a gap: a request was still open at the end, or a sidecar's file is missing"
    )
}

/// Reads the files of `--proto`.
pub fn load_schemas(paths: &[PathBuf]) -> anyhow::Result<Vec<DescriptorPool>> {
    let load = |path: &PathBuf| {
        policy_lang::load_schema(&Disk, path)
            .map_err(|cause| anyhow!("--proto: cannot read {}: {cause}", shown(path)))
    };
    paths.iter().map(load).collect()
}

pub struct Traffic {
    /// The whole trees, and those in which a request was cut off.
    pub trees: usize,
    /// The traces that lack too much to be read.
    pub gaps: usize,
    pub apis: Vec<ApiSummary>,
    pub edges: Vec<Edge>,
    pub fields: Vec<FieldSummary>,
    pub flows: Vec<Flow>,
    /// The fields that agree with later ones, but never changed. Nothing can be told from them.
    pub unvarying: Vec<usize>,
    pub lost: Vec<LostContext>,
    pub fewer_headers: Vec<FewerHeaders>,
}

pub struct ApiSummary {
    pub name: String,
    pub service: String,
    /// As in `GET /users/{id}`. It is empty if the traces do not tell.
    pub route: String,
    pub is_declared: bool,
    /// How to declare it, if nothing does yet.
    pub new_route: Option<Route>,
    pub calls: usize,
    pub failures: usize,
    /// Whether some tree starts with a client's request for it.
    pub is_entry: bool,
    /// Whether it is called while it is being served.
    pub is_recursive: bool,
    /// Whether only work that has no request calls it, such as polling.
    pub is_background: bool,
}

pub struct Edge {
    /// `None` is a client, or a service that lost the context.
    pub caller: Option<usize>,
    pub callee: usize,
    pub calls: usize,
}

impl Traffic {
    /// `schemas` give the names of protobuf fields.
    pub fn read(paths: &[PathBuf], program: &Program, schemas: &[DescriptorPool]) -> anyhow::Result<Traffic> {
        let mut forest = Forest::read(paths, program)?;
        let mut apis = name_apis(&mut forest, program);
        let edges = count_calls(&forest, &mut apis);
        let mut fields = fields::describe(&mut forest, &apis, program, schemas);
        let (flows, unvarying) = flows::find(&forest, &apis, &fields);
        fields::make_names_unique(&mut fields, &flows);
        let lost = context::find(&forest, &apis);
        Ok(Traffic {
            trees: forest.trees.len(),
            gaps: forest.gaps,
            edges,
            fields,
            flows,
            unvarying,
            fewer_headers: service_headers::find(&forest, &apis, &lost),
            apis,
            lost,
        })
    }

    /// What makes the traces a poor picture of the system.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> = self.lost.iter().map(LostContext::warning).collect();
        let entries = self.apis.iter().filter(|api| api.is_entry && api.failures == api.calls);
        warnings.extend(entries.map(|api| no_good_run(&api.name, api.calls)));
        if warnings.is_empty() && self.edges.iter().all(|edge| edge.caller.is_none()) {
            warnings.push(NO_INNER_CALL.into());
        }
        if self.gaps > 0 {
            warnings.push(left_out(self.gaps));
        }
        warnings
    }

    /// The field as a policy names it, as in `call Orders.user`.
    pub fn label(&self, field: usize) -> String {
        let field = &self.fields[field];
        format!("{} {}.{}", field.side, self.apis[field.api].name, field.name)
    }
}

impl ApiSummary {
    fn new(name: String, route: String) -> ApiSummary {
        ApiSummary {
            name,
            service: String::new(),
            route,
            is_declared: false,
            new_route: None,
            calls: 0,
            failures: 0,
            is_entry: false,
            is_recursive: false,
            is_background: true,
        }
    }
}

/// Lists the declared APIs that were called and the routes that were found, and gives each call its own.
fn name_apis(forest: &mut Forest, program: &Program) -> Vec<ApiSummary> {
    let (routes, route_of_target) = routes::fold(forest, program.apis());
    let mut taken: BTreeSet<String> = program.apis().iter().map(|(_, api)| api.name().to_owned()).collect();
    let names = names::of_routes(&routes, &mut taken);
    let mut apis: Vec<ApiSummary> = (routes.into_iter().zip(names))
        .map(|(route, name)| {
            let shown = route.shown();
            ApiSummary { new_route: Some(route).filter(Route::is_known), ..ApiSummary::new(name, shown) }
        })
        .collect();
    let mut declared: BTreeMap<ApiId, usize> = BTreeMap::new();
    for call in forest.trees.iter_mut().flat_map(|tree| &mut tree.calls) {
        call.api = match call.kind {
            Kind::Declared(api) => Some(*declared.entry(api).or_insert_with(|| {
                let route = forest.declared_routes.get(&api).cloned().unwrap_or_default();
                apis.push(ApiSummary {
                    is_declared: true,
                    ..ApiSummary::new(program.apis()[api].name().into(), route)
                });
                apis.len() - 1
            })),
            Kind::Undeclared(target) => route_of_target[target],
            Kind::Unknown => None,
        };
    }
    apis
}

/// Counts each API's calls, and finds out which service has it.
fn count_calls(forest: &Forest, apis: &mut [ApiSummary]) -> Vec<Edge> {
    let mut edges: BTreeMap<(Option<usize>, usize), usize> = BTreeMap::new();
    // The sidecar beside a service knows its name. A caller knows only the host.
    let mut own_names: BTreeMap<usize, &str> = BTreeMap::new();
    let mut hosts: BTreeMap<usize, &str> = BTreeMap::new();
    for tree in &forest.trees {
        for call in &tree.calls {
            let writer = call.writer.map(|writer| forest.services[writer].as_str());
            let served_here =
                if call.is_egress { call.parent.and_then(|it| tree.calls[it].api) } else { call.api };
            own_names.extend(served_here.zip(writer));

            let Some(api) = call.api else { continue };
            hosts.extend(call.host.map(|host| (api, forest.hosts[host].as_str())));
            let mut callers = std::iter::successors(call.parent, |&parent| tree.calls[parent].parent)
                .filter_map(|parent| tree.calls[parent].api)
                .peekable();
            let caller = callers.peek().copied();
            *edges.entry((caller, api)).or_default() += 1;
            apis[api].is_recursive |= callers.any(|caller| caller == api);
            apis[api].is_entry |= caller.is_none() && !tree.calls[0].is_egress;
            let context = tree.calls[0].context.as_ref();
            apis[api].is_background &= context.is_some_and(|context| context.headers.is_empty());
            apis[api].calls += 1;
            apis[api].failures += usize::from(!call.ok);
        }
    }
    for (place, api) in apis.iter_mut().enumerate() {
        let host = hosts.get(&place).and_then(|host| routes::name_of_host(host, &forest.services));
        api.service = match own_names.get(&place) {
            Some(&name) if forest.named_services.contains(name) => name.to_owned(),
            own => host.or(own.map(|&name| name.to_owned())).unwrap_or_else(|| "unknown".into()),
        };
    }
    edges.into_iter().map(|((caller, callee), calls)| Edge { caller, callee, calls }).collect()
}
