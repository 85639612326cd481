//! Writes a model down as a policy. The formatter indents it afterwards.

use std::collections::BTreeSet;

use policy_lang::{Apis, Side};

use super::equalities::{Form, Member, NearMiss, Variable, presence};
use super::shape::{Model, Node, Shape};
use crate::output::counted;
use crate::traffic::names::{snake_case, unused};

const NAMES_A_LINE: usize = 8;

pub struct Draft<'a> {
    pub apis: &'a Apis,
    pub model: Model<'a>,
}

fn bracketed(text: &str) -> String {
    if text.contains('\n') { format!("(\n{text}\n)") } else { format!("({text})") }
}

impl Draft<'_> {
    /// `taken` has the names of other policies, and gets those of the new ones.
    pub fn write(&self, taken: &mut BTreeSet<String>, traces: usize) -> String {
        let named: BTreeSet<_> = self.model.nodes.iter().map(|node| node.api).collect();
        // Without `over`, a call that the traces never made would be invisible, and so allowed.
        let others: Vec<&str> =
            self.apis.iter().filter(|(api, _)| !named.contains(api)).map(|(_, api)| api.name()).collect();
        let over = others.chunks(NAMES_A_LINE).map(|line| line.join(", ")).collect::<Vec<_>>().join(",\n");
        let over = if others.is_empty() { over } else { format!(" over {over}") };
        let (entry, traces) = (self.apis[self.model.nodes[0].api].name(), counted(traces, "trace"));
        let name = unused(&snake_case(entry), taken);
        let mut text = format!(
            "# Learned from {traces} of {entry}.\npolicy {name} log abortable{over} {{\n{}\n}}\n",
            self.pattern(&self.model.root)
        );
        for variable in
            self.model.variables.iter().flatten().filter(|variable| variable.form == Form::Parameter)
        {
            text += &self.parameter(&unused(&format!("{name}_{}", variable.name), taken), variable);
        }
        text
    }

    fn pattern(&self, shape: &Shape) -> String {
        let all = |shapes: &[Shape]| shapes.iter().map(|shape| self.pattern(shape)).collect::<Vec<_>>();
        match shape {
            Shape::Call(node, inner) => {
                let (node, inner) = (&self.model.nodes[*node], self.pattern(inner));
                let gap = if inner.is_empty() { " ".to_owned() } else { format!("\n{inner}\n") };
                self.event(node, Side::Call, None) + &gap + &self.ret(node)
            }
            Shape::Sequence(parts) => all(parts).join("\n"),
            Shape::Choice(alternatives) => bracketed(&all(alternatives).join("\n| ")),
            Shape::Interleaving(sides) => bracketed(&all(sides).join("\n& ")),
            Shape::Repeat(body, sign) if matches!(**body, Shape::Choice(_) | Shape::Interleaving(_)) => {
                format!("{}{sign}", self.pattern(body))
            }
            Shape::Repeat(body, sign) => format!("{}{sign}", bracketed(&self.pattern(body))),
            Shape::Scope(scope, body) => {
                let variables = &self.model.variables[*scope];
                let inner = self.scope("set", variables, Form::Set, self.pattern(body));
                self.scope("let", variables, Form::Name, inner)
            }
            Shape::Anything => "# The calls vary too much for a pattern.\nany*".into(),
        }
    }

    /// `body` inside a scope of those of `variables` that have `form`.
    fn scope(&self, keyword: &str, variables: &[Variable], form: Form, body: String) -> String {
        let own: Vec<&Variable> = variables.iter().filter(|variable| variable.form == form).collect();
        if own.is_empty() {
            return body;
        }
        let comments: String = own.iter().map(|variable| self.evidence(variable)).collect();
        let names: Vec<&str> = own.iter().map(|variable| variable.name.as_str()).collect();
        format!("{comments}{keyword} {} {{\n{body}\n}}", names.join(", "))
    }

    fn evidence(&self, variable: &Variable) -> String {
        let fields: Vec<String> = variable.members.iter().map(|member| self.label(member)).collect();
        let absence = if variable.form == Form::Set { ", and may be absent" } else { "" };
        format!(
            "# {}: {} agree in {}{absence}.\n",
            variable.name,
            fields.join(", "),
            counted(variable.support, "trace")
        )
    }

    /// The equalities that a few traces have kept out of the policy.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |NearMiss { members: [one, other], agreed, differed }: &NearMiss| {
            format!(
                "{} and {} agree in {agreed} traces and differ in {differed}, so they are not compared. \
                 That may be a bug: `safenom discover` names the traces",
                self.label(one),
                self.label(other)
            )
        };
        self.model.near_misses.iter().map(warning).collect()
    }

    fn label(&self, member: &Member) -> String {
        format!("{}.{}", self.event_of(member), member.declared(&self.model, self.apis).name)
    }

    fn event_of(&self, member: &Member) -> String {
        format!("{} {}", member.side, self.apis[self.model.nodes[member.node].api].name())
    }

    /// The policy of a parameter, which applies only to the requests that have it.
    fn parameter(&self, name: &str, variable: &Variable) -> String {
        let (value, entry) = (&variable.name, self.apis[self.model.nodes[0].api].name());
        let field = |member: &Member| member.declared(&self.model, self.apis);
        let condition = |member: &Member| member.condition(field(member), &format!("= {value}"));
        let source = field(&variable.members[0]);
        let (is_there, source) = (presence(source, true), &source.name);
        let (own, later): (Vec<&Member>, Vec<&Member>) =
            variable.members[1..].iter().partition(|member| member.node == 0 && member.side == Side::Call);
        let own: String = own.iter().map(|member| format!(", {}", condition(member))).collect();
        let mut pattern = format!("call {entry}({source} = {value}{own})\n");
        if !later.is_empty() {
            let steps: String =
                later.iter().map(|it| format!("{}({})\n", self.event_of(it), condition(it))).collect();
            pattern += &format!("always {{\n{steps}}}\n");
        }
        if later.iter().all(|member| self.model.nodes[member.node].api != self.model.nodes[0].api) {
            pattern += &format!("ret {entry}\n");
        }
        let evidence = self.evidence(variable);
        format!(
            "\n# A request without `{source}` is left to the service.\n\
             policy {name} log when call {entry}({is_there}) {{\n{evidence}let {value} {{\n{pattern}}}\n}}\n"
        )
    }

    /// A failed return seldom has the fields of a good one.
    fn ret(&self, node: &Node) -> String {
        let has_conditions = node.conditions.iter().any(|condition| condition.side == Side::Ret);
        match has_conditions && node.calls.iter().any(|(call, _)| !call.ret.ok) {
            true => format!(
                "({} | ret {}(ok = false))",
                self.event(node, Side::Ret, Some("ok = true")),
                self.apis[node.api].name()
            ),
            false => self.event(node, Side::Ret, None),
        }
    }

    fn event(&self, node: &Node, side: Side, first: Option<&str>) -> String {
        let api = &self.apis[node.api];
        let mut own: Vec<_> = node.conditions.iter().filter(|condition| condition.side == side).collect();
        own.sort_by_key(|condition| condition.field);
        let own = own.iter().map(|condition| condition.text.clone());
        let conditions = first.map(str::to_owned).into_iter().chain(own).collect::<Vec<_>>().join(", ");
        if conditions.is_empty() {
            format!("{side} {}", api.name())
        } else {
            format!("{side} {}({conditions})", api.name())
        }
    }
}
