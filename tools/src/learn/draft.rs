//! Writes a model down as a policy. The formatter indents it afterwards.

use std::collections::BTreeSet;

use policy_lang::{Apis, Side};

use super::shape::{Model, Node, Shape};
use crate::output::counted;

const NAMES_A_LINE: usize = 8;
const RESERVED: [&str; 8] = ["call", "ret", "new", "let", "any", "_", "true", "false"];

pub struct Draft<'a> {
    pub apis: &'a Apis,
    pub model: Model<'a>,
}

pub fn snake_case(name: &str) -> String {
    let pairs = name.chars().zip(['_'].into_iter().chain(name.chars()));
    let starts_word = |c: char, before: char| c.is_uppercase() && before.is_lowercase();
    pairs
        .flat_map(|(c, before)| starts_word(c, before).then_some('_').into_iter().chain(c.to_lowercase()))
        .collect()
}

pub fn unused_name(wanted: &str, taken: &mut BTreeSet<String>) -> String {
    let stem: String = wanted.chars().take(100).collect();
    let mut candidates = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}{number}")));
    candidates
        .find(|name| !RESERVED.contains(&name.as_str()) && taken.insert(name.clone()))
        .unwrap_or_default()
}

fn bracketed(text: &str) -> String {
    if text.contains('\n') { format!("(\n{text}\n)") } else { format!("({text})") }
}

impl Draft<'_> {
    pub fn write(&self, name: &str, traces: usize) -> String {
        let named: BTreeSet<_> = self.model.nodes.iter().map(|node| node.api).collect();
        // Without `over`, a call that the traces never made would be invisible, and so allowed.
        let others: Vec<&str> =
            self.apis.iter().filter(|(api, _)| !named.contains(api)).map(|(_, api)| api.name()).collect();
        let over = others.chunks(NAMES_A_LINE).map(|line| line.join(", ")).collect::<Vec<_>>().join(",\n");
        let over = if others.is_empty() { over } else { format!(" over {over}") };
        let (entry, traces) = (self.apis[self.model.nodes[0].api].name(), counted(traces, "trace"));
        format!(
            "# Learned from {traces} of {entry}.\npolicy {name} log abortable{over} {{\n{}\n}}\n",
            self.pattern(&self.model.root)
        )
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
            Shape::Scope(scope, body) if self.model.variables[*scope].is_empty() => self.pattern(body),
            Shape::Scope(scope, body) => {
                let variables = &self.model.variables[*scope];
                let comments = variables.iter().map(|v| {
                    format!(
                        "# {}: {} agree in {}.\n",
                        v.name,
                        v.fields.join(", "),
                        counted(v.support, "trace")
                    )
                });
                let names: Vec<&str> = variables.iter().map(|variable| variable.name.as_str()).collect();
                format!(
                    "{}let {} {{\n{}\n}}",
                    comments.collect::<String>(),
                    names.join(", "),
                    self.pattern(body)
                )
            }
            Shape::Anything => "# The calls vary too much for a pattern.\nany*".into(),
        }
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
        let own = own
            .iter()
            .map(|condition| format!("{} = {}", api.fields(side)[condition.field].name, condition.variable));
        let conditions = first.map(str::to_owned).into_iter().chain(own).collect::<Vec<_>>().join(", ");
        if conditions.is_empty() {
            format!("{side} {}", api.name())
        } else {
            format!("{side} {}({conditions})", api.name())
        }
    }
}
