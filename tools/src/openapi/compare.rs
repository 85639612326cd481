//! `safenom check --openapi`: warns of the routes that a service's document lacks, and of their fields.

use std::path::PathBuf;

use anyhow::ensure;
use policy_lang::text::quoted;
use policy_lang::{
    DeclaredApi, DeclaredField, DeclaredRoute, Field, Mark, Objection, PathPart, Program, Side, Warning,
    host_matches,
};

use super::document::Document;
use super::lacking::Described;
use super::operations::{Operation, Operations, security_schemes};
use super::template::{overlap, shape_of};
use crate::matching::misses::path_distance;
use crate::output::{counted, note};

#[derive(clap::Args)]
#[group(id = "documents")]
pub struct Args {
    /// Warn of routes and fields that this OpenAPI document lacks. With HOST=, only of the routes on that host. May repeat
    #[arg(long, value_name = "[HOST=]FILE")]
    openapi: Vec<String>,
    /// The path that the services have before every operation, if not the documents'. `/` is none
    #[arg(long, value_name = "PATH", requires = "openapi")]
    openapi_base: Option<String>,
}

/// What one document describes.
struct Service<'d> {
    host: Option<&'d str>,
    document: &'d Document,
    operations: Vec<Operation<'d>>,
}

struct Comparison<'c> {
    program: &'c Program,
    services: Vec<Service<'c>>,
}

#[derive(Default)]
struct Outcome {
    warnings: Vec<Objection>,
    /// Routes that no document is about.
    uncompared: usize,
}

impl Args {
    /// Adds to the program's warnings. Fails for a document that cannot be read, and for a host that no route is on.
    pub fn compare(&self, mut program: Program) -> anyhow::Result<Program> {
        if !self.openapi.is_empty() {
            program.object(self.objections(&program)?);
        }
        Ok(program)
    }

    fn objections(&self, program: &Program) -> anyhow::Result<Vec<Objection>> {
        let declared = program.declarations();
        let mut documents = Vec::new();
        for argument in &self.openapi {
            let with_host = argument.split_once('=').filter(|_| !PathBuf::from(argument).exists());
            let (host, path) = with_host.map_or((None, &**argument), |(host, path)| (Some(host), path));
            if let Some(host) = host {
                let mut routes = declared.iter().flat_map(|api| &api.routes);
                ensure!(
                    routes.any(|route| is_on(route, host)),
                    "--openapi: no route has `on {}`",
                    quoted(host)
                );
            }
            documents.push((host, Document::load(path.as_ref())?));
        }
        let mut comparison = Comparison { program, services: Vec::new() };
        for (host, document) in &documents {
            let operations = Operations::of(document, self.openapi_base.as_deref()).list;
            comparison.services.push(Service { host: *host, document, operations });
        }
        let mut outcome = Outcome::default();
        for api in &declared {
            comparison.compare(api, &mut outcome);
        }
        for remark in documents.iter().flat_map(|(_, document)| super::import::broken_references(document)) {
            note(remark);
        }
        if outcome.uncompared > 0 {
            note(format_args!("note: no document is about {}", counted(outcome.uncompared, "HTTP route")));
        }
        Ok(outcome.warnings)
    }
}

fn is_on(route: &DeclaredRoute, host: &str) -> bool {
    route.host.as_ref().is_some_and(|own| host_matches(own, host) || host_matches(host, own))
}

fn takes_method(route: &DeclaredRoute, operation: &Operation) -> bool {
    let is_same = |own: &str| {
        own == operation.method || matches!((own, &*operation.method), ("HEAD", "GET") | ("GET", "HEAD"))
    };
    route.method.as_deref().is_none_or(is_same) || operation.method == "ANY"
}

impl<'c> Comparison<'c> {
    fn compare(&self, api: &DeclaredApi, Outcome { warnings, uncompared }: &mut Outcome) {
        let mut all = Described::default();
        for route in api.routes.iter().filter(|route| !route.is_grpc) {
            let services = self.services_for(route);
            let described = described(route, &services);
            if !described.operations.is_empty() {
                if let Some(selector) = &route.selector {
                    let field = &self.program.apis().selectors()[selector.field];
                    warnings.extend(self.check_field(&described, (Side::Call, field), selector.mark));
                }
                all.has_security |= described.has_security;
                all.operations.extend(described.operations);
            } else if services.iter().any(|service| route.host.is_some() || service.host.is_none()) {
                warnings.push(self.missing_route(route, &services));
            } else {
                *uncompared += 1;
            }
        }
        for declared in api.fields.iter().filter(|_| !all.operations.is_empty()) {
            let field = &self.program.apis()[api.id].fields(declared.side)[declared.place];
            warnings.extend(self.check_field(&all, (declared.side, field), declared.mark));
            if all.is_whole_array(declared.side, field) && self.is_compared(api, declared) {
                let name = &field.name;
                warnings.push(Objection {
                    warning: Warning::PartOfValue,
                    mark: declared.mark,
                    message: format!(
                        "in the document this is an array, and `{name}` is compared as one value"
                    ),
                    help: Some(format!(
                        "put `each` before `json`, and write `all {name} = …` or `no {name} = …`"
                    )),
                });
            }
        }
    }

    /// Whether a policy asks more of `field` than that it is there.
    fn is_compared(&self, api: &DeclaredApi, field: &DeclaredField) -> bool {
        let policies = self.program.policies().iter();
        let uses =
            policies.filter_map(|policy| Some(policy.field_uses(policy.label(field.side, Some(api.id))?)));
        uses.flatten().filter(|asked| asked.field == field.place).any(|asked| {
            let has_element = asked.texts.iter().any(|text| !text.starts_with('['));
            has_element || !(asked.numbers.is_empty() && asked.bounds.is_empty() && asked.names.is_empty())
        })
    }

    /// A route without `on` may be any service's. One with it is that host's, if a document is.
    fn services_for(&self, route: &DeclaredRoute) -> Vec<&Service<'c>> {
        let is_its_own = |service: &&Service| service.host.is_some_and(|host| is_on(route, host));
        let own: Vec<&Service> = self.services.iter().filter(is_its_own).collect();
        match own.is_empty() {
            true => self
                .services
                .iter()
                .filter(|service| route.host.is_none() || service.host.is_none())
                .collect(),
            false => own,
        }
    }

    fn check_field(
        &self,
        described: &Described,
        (side, field): (Side, &Field),
        mark: Mark,
    ) -> Option<Objection> {
        let lack = described.lack(side, field)?;
        Some(Objection { warning: Warning::UndocumentedField, mark, message: lack.message, help: lack.help })
    }

    fn missing_route(&self, route: &DeclaredRoute, services: &[&Service]) -> Objection {
        let names = Vec::from_iter(services.iter().map(|service| service.document.name())).join(" or ");
        let mut nearest: Option<(usize, String)> = None;
        for operation in services.iter().flat_map(|service| &service.operations) {
            let template = &operation.templates[0];
            let Some(distance) = path_distance(&template.parts, &route.path) else { continue };
            let distance = distance + if takes_method(route, operation) { 0 } else { 4 };
            if nearest.as_ref().is_none_or(|(least, _)| distance < *least) {
                nearest = Some((distance, format!("{} {}", operation.method, quoted(&template.route))));
            }
        }
        let help = match nearest {
            Some((_, operation)) => format!("the nearest that it has is `{operation}`"),
            None => "if the route is another service's, say whose the document is: `--openapi HOST=FILE`"
                .to_owned(),
        };
        let message = format!("no operation of {names} has this method and path");
        Objection { warning: Warning::UndocumentedRoute, mark: route.mark, message, help: Some(help) }
    }
}

/// The operations that `route` stands for: those of the very same path, or else all that it overlaps.
fn described<'s, 'd>(route: &DeclaredRoute, services: &[&'s Service<'d>]) -> Described<'s, 'd> {
    let all = services.iter().flat_map(|service| &service.operations);
    let fits = |operation: &&Operation| operation.templates.iter().any(|it| overlap(&it.parts, &route.path));
    let mut operations: Vec<&Operation> =
        all.filter(|operation| takes_method(route, operation)).filter(fits).collect();
    let shape: Vec<PathPart> = shape_of(&route.path);
    let is_same =
        |operation: &&Operation| operation.templates.iter().any(|template| template.shape() == shape);
    if operations.iter().any(is_same) {
        operations.retain(is_same);
    }
    let has_security = services.iter().any(|service| security_schemes(service.document).is_some());
    Described { operations, has_security }
}
