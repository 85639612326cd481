//! Writes a plan down as a policy file. The formatter indents it afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use policy_lang::Side;
use policy_lang::text::printable;
use serde_json::json;

use super::plan::{Form, IfLacking, Plan, Planned, can_be_empty};
use crate::output::counted;
use crate::traffic::names::{is_about_identity, unused};
use crate::traffic::{Blank, Flow, FlowKind, Place, Standing, Traffic};

const WIDTH: usize = 110;
/// Traces that are named in a comment, and fields in a list of them.
const MAX_NAMED: usize = 10;
/// Flows that are listed as unchecked.
const MAX_UNCHECKED: usize = 200;

pub struct Draft<'d> {
    traffic: &'d Traffic,
    plan: &'d Plan<'d>,
    /// The new fields that get `default ""`, so that a name can hold their absence.
    defaulted: BTreeSet<usize>,
}

/// `text` as comment lines. It may hold words from traffic.
pub fn comment(text: &str) -> String {
    let (mut lines, mut line) = (String::new(), String::from("#"));
    for word in printable(text).split(' ') {
        if line.len() + word.len() > WIDTH && line != "#" {
            lines += &(std::mem::replace(&mut line, "#".into()) + "\n");
        }
        line = format!("{line} {word}");
    }
    lines + &line + "\n"
}

fn some_of(names: &[String], total: usize) -> String {
    let named = &names[..names.len().min(MAX_NAMED)];
    let more = if total > named.len() { format!(" and {} more", total - named.len()) } else { String::new() };
    named.join(", ") + &more
}

pub fn evidence(traffic: &Traffic, flow: &Flow) -> String {
    let relation = match (flow.kind, traffic.fields[flow.to].is_list) {
        (FlowKind::Equals, _) => "equals",
        (FlowKind::AllEqual, _) => "has only elements that equal",
        (FlowKind::OneOf, false) => "is out of",
        (FlowKind::OneOf, true) => "has only elements out of",
    };
    let (source, traces) = (traffic.label(flow.from), counted(flow.held + flow.broken, "trace"));
    match flow.broken {
        0 => format!("{relation} {source} in all {traces} that have it."),
        broken => format!(
            "{relation} {source} in {} of {traces}. Those that break it may be a bug: {}.",
            flow.held,
            some_of(&flow.broken_in, broken)
        ),
    }
}

pub fn unvarying(traffic: &Traffic) -> String {
    let labels: Vec<String> = traffic.unvarying.iter().map(|&field| traffic.label(field)).collect();
    format!(
        "these agree with later fields but never changed, so they count as no flow: {}. To follow them, record other values too.",
        some_of(&labels, labels.len())
    )
}

impl<'d> Draft<'d> {
    pub fn new(traffic: &'d Traffic, plan: &'d Plan) -> Draft<'d> {
        let mut defaulted = BTreeSet::new();
        for policy in &plan.policies {
            let targets = policy.flows.iter().map(|flow| flow.to);
            match policy.form {
                Form::Name(IfLacking::StaysLacking) | Form::FirstCall => {
                    defaulted.extend(targets.chain([policy.source]));
                }
                Form::Name(IfLacking::Unchecked) => defaulted.extend([policy.source]),
                Form::Name(IfLacking::Impossible) | Form::Set => {}
            }
            // An empty value has counted as none.
            defaulted.extend(policy.flows.iter().filter(|flow| has_lacked(flow)).map(|flow| flow.to));
        }
        defaulted.retain(|&place| {
            let field = &traffic.fields[place];
            can_be_empty(field) && field.blank == Blank::Absent && field.place != Place::Path
        });
        Draft { traffic, plan, defaulted }
    }

    pub fn write(&self, imports: &[PathBuf]) -> String {
        let mut head = comment(&format!(
            "Discovered in {}. Each policy follows one value, and only logs. Read it, then take out `log` to block.",
            counted(self.traffic.trees, "trace")
        ));
        for warning in self.traffic.warnings() {
            head += &comment(&format!("Warning: {warning}"));
        }
        let imports =
            imports.iter().map(|path| format!("import {}\n", json!(path.to_string_lossy()))).collect();
        let mut parts = vec![head, imports];
        parts.extend(self.declarations());
        parts.extend(self.plan.policies.iter().map(|policy| self.policy(policy)));
        parts.push(self.unchecked());
        parts.retain(|part| !part.is_empty());
        parts.join("\n")
    }

    /// A paragraph for each service.
    fn declarations(&self) -> Vec<String> {
        let mut used: BTreeMap<usize, BTreeSet<(Side, usize)>> = BTreeMap::new();
        for flow in self.plan.policies.iter().flat_map(|policy| &policy.flows) {
            for field in [flow.from, flow.to] {
                used.entry(self.traffic.fields[field].api)
                    .or_default()
                    .insert((self.traffic.fields[field].side, field));
            }
        }
        let mut services: BTreeMap<&str, String> = BTreeMap::new();
        for (place, api) in self.traffic.apis.iter().enumerate() {
            let Some(route) =
                api.new_route.as_ref().filter(|_| !api.is_background || used.contains_key(&place))
            else {
                continue;
            };
            let fields: Vec<String> =
                used.get(&place).into_iter().flatten().map(|&(_, it)| self.field(it)).collect();
            let fields = match &fields[..] {
                [] => String::new(),
                [only] => format!(" {{ {only} }}"),
                _ => format!(" {{\n{}\n}}", fields.join("\n")),
            };
            let paragraph =
                services.entry(&api.service).or_insert_with(|| comment(&format!("Service {}", api.service)));
            *paragraph += &format!("api {} = {}{fields}\n", api.name, route.declaration());
        }
        services.into_values().collect()
    }

    fn field(&self, place: usize) -> String {
        let field = &self.traffic.fields[place];
        let mut text = format!("{} {} = {}", field.side, field.name, field.source);
        if field.has_absent_elements {
            text += " present";
        }
        if self.defaulted.contains(&place) {
            text += " default \"\"";
        }
        // A malformed request gets the service's own answer. Only a call that goes on with the value is refused.
        let flows = || self.plan.policies.iter().flat_map(|policy| &policy.flows);
        let is_entry_source = flows().any(|flow| flow.from == place && flow.circumstances.starts_at_entry);
        match field.place {
            Place::Body | Place::Claim | Place::Cookie | Place::Query if is_entry_source => {
                // A parameter that is given twice is left to the service, as one that is left out is.
                let is_optional =
                    field.place == Place::Query && self.defaulted.contains(&place) && self.is_optional(place);
                text += if is_optional && !is_about_identity(&field.name) {
                    " unreadable \"\""
                } else {
                    " unreadable \"?\""
                };
            }
            _ => {}
        }
        text
    }

    fn is_optional(&self, source: usize) -> bool {
        let mut own = self.plan.policies.iter().filter(|policy| policy.source == source);
        own.all(|policy| policy.form == Form::Name(IfLacking::Unchecked))
    }

    fn reads_as_empty(&self, field: usize) -> bool {
        self.traffic.fields[field].blank == Blank::EmptyText || self.defaulted.contains(&field)
    }

    /// The condition that the field is there, or with `is_there` false that it is not.
    fn presence(&self, place: usize, is_there: bool) -> String {
        let field = &self.traffic.fields[place];
        let (name, sign) = (&field.name, if is_there { "!=" } else { "=" });
        match (field.is_list, is_there) {
            (true, true) => format!("some {name} = any"),
            (true, false) => format!("no {name} = any"),
            _ if self.reads_as_empty(place) => format!("{name} {sign} \"\""),
            _ if field.blank == Blank::Zero => format!("{name} {sign} 0"),
            (false, true) => format!("{name} = any"),
            (false, false) => format!("{name} != any"),
        }
    }

    fn condition(&self, flow: &Flow, form: Form, value: &str) -> String {
        let (from, to) = (&self.traffic.fields[flow.from], &self.traffic.fields[flow.to]);
        let every = if to.is_list { "all " } else { "" };
        let holds = format!("{every}{} {} {value}", to.name, if form == Form::Set { "in" } else { "=" });
        let may_lack = match form {
            _ if to.blank == Blank::EmptyList => false,
            // A reply that lacks a value gives nothing away, and an empty result often does.
            _ if to.side == Side::Ret || flow.circumstances.lacked_alone => true,
            // Text that is no number is often sent on as 0.
            _ if to.blank == Blank::Zero && from.blank != Blank::Zero => true,
            Form::Name(IfLacking::StaysLacking) => !self.reads_as_empty(flow.to),
            Form::Name(IfLacking::Unchecked) | Form::FirstCall => false,
            Form::Name(IfLacking::Impossible) | Form::Set => flow.circumstances.lacked_together,
        };
        if may_lack && to.place != Place::Path {
            format!("{holds} or {}", self.presence(flow.to, false))
        } else {
            holds
        }
    }

    fn event(&self, field: usize, conditions: &str) -> String {
        let field = &self.traffic.fields[field];
        format!("{} {}({conditions})", field.side, self.traffic.apis[field.api].name)
    }

    fn policy(&self, Planned { name, entry, source, form, flows }: &Planned) -> String {
        let (api, from) = (&self.traffic.apis[*entry], &self.traffic.fields[*source]);
        let value = match form {
            Form::Set if !from.is_list => format!("{}_values", from.name),
            _ => from.name.clone(),
        };
        let value = unused(&value, &mut BTreeSet::new());
        let takes = self.event(
            *source,
            &format!("{} {} {value}", from.name, if *form == Form::Set { "into" } else { "=" }),
        );
        let starts_at_entry = flows.iter().all(|flow| flow.circumstances.starts_at_entry);

        let mut steps = if starts_at_entry { String::new() } else { format!("{takes}\n") };
        for flow in flows {
            steps +=
                &comment(&format!("{} {}", self.traffic.fields[flow.to].name, evidence(self.traffic, flow)));
            steps += &(self.event(flow.to, &self.condition(flow, *form, &value)) + "\n");
        }
        let fields = || flows.iter().map(|flow| flow.to).chain((!starts_at_entry).then_some(*source));
        let lists_entry = fields().any(|field| self.traffic.fields[field].api == *entry);
        if api.is_recursive && !lists_entry {
            steps += &format!("call {}\n", api.name);
        }
        let mut block = format!("always {{\n{steps}}}");
        if *form == Form::FirstCall {
            block = format!(
                "(\n# The first call gives the value.\n({})\n{block}\n)?",
                self.first_calls(fields(), &value)
            );
        }
        let first = if starts_at_entry { takes } else { format!("call {}", api.name) };
        let last =
            if lists_entry || api.is_recursive { String::new() } else { format!("ret {}\n", api.name) };

        let is_optional =
            *form == Form::Name(IfLacking::Unchecked) || (*form == Form::Set && starts_at_entry);
        let when = if is_optional {
            format!(" when {}", self.event(*source, &self.presence(*source, true)))
        } else {
            String::new()
        };
        let scope = if *form == Form::Set { "set" } else { "let" };
        let heading = comment(&self.heading(*entry, *source, *form, is_optional));
        format!("{heading}policy {name} log{when} {{\n{scope} {value} {{\n{first}\n{block}\n{last}}}\n}}\n")
    }

    /// A choice of the calls that have `fields`, each of which gives the name its value.
    fn first_calls(&self, fields: impl Iterator<Item = usize>, value: &str) -> String {
        let mut by_api: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for field in fields {
            by_api.entry(self.traffic.fields[field].api).or_default().push(field);
        }
        let call = |fields: Vec<usize>| {
            let conditions =
                fields.iter().map(|&field| format!("{} = {value}", self.traffic.fields[field].name));
            self.event(fields[0], &Vec::from_iter(conditions).join(", "))
        };
        Vec::from_iter(by_api.into_values().map(call)).join(" | ")
    }

    fn heading(&self, entry: usize, source: usize, form: Form, is_optional: bool) -> String {
        let (api, from) = (&self.traffic.apis[entry], &self.traffic.fields[source]);
        let entry = if api.route.is_empty() { &api.name } else { &api.route };
        let holder = match (from.side, &self.traffic.apis[from.api].name) {
            (Side::Call, name) if *name == api.name => "the request".into(),
            (Side::Call, name) => format!("the call of {name}"),
            (Side::Ret, name) => format!("the reply of {name}"),
        };
        let mut text =
            format!("{entry}: where {} of {holder} goes.", from.source.trim_start_matches("each "));
        if is_optional {
            text += " A request without it is not checked.";
        } else if form == Form::Name(IfLacking::StaysLacking) {
            text += " If the request lacks it, so must the calls.";
        }
        if from.place == Place::Claim && from.standing == Standing::New {
            text += " The token is trusted: to have it verified, add `by` and an `issuer`.";
        }
        text
    }

    fn unchecked(&self) -> String {
        let mut text = String::new();
        for (flow, reason) in self.plan.unchecked.iter().take(MAX_UNCHECKED) {
            let (entry, to) = (&self.traffic.apis[flow.entry].name, self.traffic.label(flow.to));
            text += &comment(&format!(
                "Not checked in {entry}, since {reason}: {to} {}",
                evidence(self.traffic, flow)
            ));
        }
        if self.plan.unchecked.len() > MAX_UNCHECKED {
            text += &comment(&format!(
                "`safenom view` shows {} more.",
                self.plan.unchecked.len() - MAX_UNCHECKED
            ));
        }
        let background = self.traffic.apis.iter().filter(|api| api.is_background && api.new_route.is_some());
        let routes: Vec<String> = background.map(|api| format!("{} on {}", api.route, api.service)).collect();
        if !routes.is_empty() {
            let routes = some_of(&routes, routes.len());
            text += &comment(&format!(
                "Not declared, since they were only called outside any request: {routes}."
            ));
        }
        if !self.traffic.unvarying.is_empty() {
            text += &comment(&format!("Note: {}", unvarying(self.traffic)));
        }
        text
    }
}

fn has_lacked(flow: &Flow) -> bool {
    flow.circumstances.lacked_alone || flow.circumstances.lacked_together
}
