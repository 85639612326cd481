//! Puts the report, the script and the styles into one HTML file.
//!
//! Text from traffic and policies enters the file only as JSON with every `<` escaped, so it cannot end its
//! element, and the script only ever makes text nodes of it. Should either fail, the content security policy
//! still lets the browser run no script but ours, and load nothing.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::digest::{SHA256, digest};

use super::Report;

const STYLES: [&str; 5] = [
    include_str!("page/theme.css"),
    include_str!("page/frame.css"),
    include_str!("page/parts.css"),
    include_str!("page/graph.css"),
    include_str!("page/violation.css"),
];

/// Each module comes after those that it imports.
const MODULES: [&str; 18] = [
    include_str!("page/report.js"),
    include_str!("page/dom.js"),
    include_str!("page/parts.js"),
    include_str!("page/layout.js"),
    include_str!("page/links.js"),
    include_str!("page/viewport.js"),
    include_str!("page/graph.js"),
    include_str!("page/journeys.js"),
    include_str!("page/source.js"),
    include_str!("page/tree.js"),
    include_str!("page/violations.js"),
    include_str!("page/panels.js"),
    include_str!("page/overview.js"),
    include_str!("page/flows.js"),
    include_str!("page/context.js"),
    include_str!("page/policies.js"),
    include_str!("page/search.js"),
    include_str!("page/main.js"),
];

const ICON: &str = include_str!("page/icon.svg");

pub fn of(report: &Report) -> anyhow::Result<String> {
    let data = serde_json::to_string(report)?.replace('<', "\\u003c");
    let (style, script) = (style(), script());
    let policy = format!(
        "default-src 'none'; script-src '{}'; style-src '{}'; img-src data:; base-uri 'none'; \
         form-action 'none'; require-trusted-types-for 'script'",
        hash(&script),
        hash(&style)
    );
    let icon = BASE64_STANDARD.encode(ICON);
    Ok(format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>SafeNom</title>
<link rel="icon" href="data:image/svg+xml;base64,{icon}">
<style>{style}</style>
</head>
<body>
<noscript>This report needs JavaScript. It loads nothing from the network.</noscript>
<script type="application/json" id="report">{data}</script>
<script type="module">{script}</script>
</body>
</html>
"#
    ))
}

/// A browser hashes the text with its line ends made `\n`, however the files were checked out.
fn style() -> String {
    STYLES.concat().replace("\r\n", "\n")
}

/// The modules as one. A module inside a page cannot import another, so the imports at the top of each are left
/// out, and they share one scope. No two of them may have a top-level name in common.
fn script() -> String {
    let (mut script, mut in_import) = (String::new(), false);
    for line in MODULES.iter().flat_map(|module| module.lines()) {
        if in_import || line.starts_with("import ") {
            in_import = !line.ends_with(';');
        } else {
            script.extend([line, "\n"]);
        }
    }
    script
}

fn hash(text: &str) -> String {
    format!("sha256-{}", BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes())))
}
