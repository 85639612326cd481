//! What the server can do, and which function answers each request about a document.

use anyhow::Context;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::positions::Extent;
use super::workspace::Project;
use super::{completion, diagnostics, highlighting, navigation, rename, running};

/// The protocol's number for sending the whole text with each change.
const WHOLE_TEXT: u8 = 1;

pub fn capabilities() -> Value {
    json!({
        "positionEncoding": "utf-16",
        "textDocumentSync": {"openClose": true, "change": WHOLE_TEXT, "save": true},
        "completionProvider": {"triggerCharacters": ["(", "\"", "."]},
        "hoverProvider": true,
        "definitionProvider": true,
        "referencesProvider": true,
        "documentSymbolProvider": true,
        "renameProvider": {"prepareProvider": true},
        "documentFormattingProvider": true,
        "codeActionProvider": true,
        "codeLensProvider": {},
        "executeCommandProvider": {"commands": [running::COMMAND]},
        "semanticTokensProvider": {"legend": {"tokenTypes": highlighting::LEGEND, "tokenModifiers": []}, "full": true},
    })
}

/// The part of `params` at a JSON Pointer.
pub fn parameter<T: DeserializeOwned>(params: &Value, pointer: &str) -> anyhow::Result<T> {
    T::deserialize(params.pointer(pointer).unwrap_or(&Value::Null))
        .with_context(|| format!("bad parameter {pointer}"))
}

pub type Handler = fn(&Project, &Value) -> anyhow::Result<Value>;

pub fn handler(method: &str) -> Option<Handler> {
    Some(match method.strip_prefix("textDocument/")? {
        "completion" => |project, params| Ok(completion::complete(project, cursor(project, params)?)),
        "hover" => |project, params| Ok(navigation::hover(project, cursor(project, params)?).into()),
        "definition" => {
            |project, params| Ok(navigation::definition(project, cursor(project, params)?).into())
        }
        "references" => |project, params| {
            let with_declaration = params["context"]["includeDeclaration"] == true;
            Ok(navigation::references(project, cursor(project, params)?, with_declaration).into())
        },
        "documentSymbol" => |project, _| Ok(navigation::symbols(project)),
        "prepareRename" => |project, params| rename::prepare(project, cursor(project, params)?),
        "rename" => |project, params| {
            rename::rename(project, cursor(project, params)?, &parameter::<String>(params, "/newName")?)
        },
        "formatting" => |project, _| Ok(formatting(project)),
        "codeAction" => code_actions,
        "codeLens" => |project, _| Ok(running::lenses(project.document())),
        "semanticTokens/full" => |project, _| Ok(highlighting::semantic_tokens(project.document())),
        _ => return None,
    })
}

fn cursor(project: &Project, params: &Value) -> anyhow::Result<usize> {
    Ok(project.document().lines().offset(parameter(params, "/position")?))
}

/// Text that does not parse is left alone. Its diagnostics say why.
fn formatting(project: &Project) -> Value {
    let document = project.document();
    let text = &document.outline.text;
    match policy_lang::format(&document.source()) {
        Ok(tidy) if tidy != *text => {
            json!([{"range": document.lines().extent(&(0..text.len())), "newText": tidy}])
        }
        _ => json!([]),
    }
}

fn code_actions(project: &Project, params: &Value) -> anyhow::Result<Value> {
    let (extent, lines): (Extent, _) = (parameter(params, "/range")?, project.document().lines());
    let selected = lines.offset(extent.start)..lines.offset(extent.end);
    let mut actions = diagnostics::quick_fixes(project, &selected);
    actions.extend(running::actions(project.document(), &selected));
    if let Some(kinds) = params["context"]["only"].as_array() {
        actions.retain(|action| kinds.contains(&action["kind"]));
    }
    Ok(actions.into())
}
