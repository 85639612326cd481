//! `safenom import openapi`: prints declarations that are known to compile, and says what they leave out.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use policy_lang::text::{printable, quoted};
use policy_lang::{Program, Source, limits};

use super::declare::{self, Api, Declaration, PlainNames};
use super::document::Document;
use super::operations::Operations;
use crate::matching::misses::are_alike;
use crate::output::{Output, counted, note};

/// A return has `status` and `ok` besides.
const MAX_FIELDS: usize = limits::FIELDS - 2;
/// A field is five or six words, so this leaves the policies about half of what the compiler takes.
const MAX_FIELDS_IN_ALL: usize = limits::TOKENS / 12;
const MOST_LISTED: usize = 20;
/// The compiler gives 100 warnings at a time.
const MAX_SILENCING_ROUNDS: usize = 20;

#[derive(clap::Args, Default)]
pub struct Args {
    /// A document of OpenAPI 2.0, 3.0 or 3.1, in JSON or YAML. `-` is standard input
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// The host after `on` in every route. Without it, they match on any host
    #[arg(long, value_name = "HOST", value_parser = host)]
    on: Option<String>,
    /// Only the operations with this id, API name or tag, or under this path, as in `/users` or `GET /users`. May repeat
    #[arg(long, value_name = "WHICH")]
    only: Vec<String>,
    /// Print a line for each operation in place of declarations
    #[arg(long)]
    list: bool,
    /// The path that the service has before every operation, if not the document's. `/` is none
    #[arg(long, value_name = "PATH")]
    base: Option<String>,
    /// A word before every API's name, to keep two services apart
    #[arg(long, value_name = "NAME")]
    prefix: Option<String>,
    /// The most fields of a call or a return. Those nearest to the top go first [default: 62]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(0..=MAX_FIELDS as i64))]
    max_fields: Option<u8>,
}

pub struct Imported {
    pub text: String,
    /// For the user to read.
    remarks: Vec<String>,
}

fn host(text: &str) -> Result<String, String> {
    match Program::from_text(&format!("api A = GET \"/\" on {}", quoted(text))) {
        Ok(program) => match program.warnings().first() {
            Some(warning) => Err(format!("{}: {}", warning.message, warning.help.join(", "))),
            None => Ok(text.to_owned()),
        },
        Err(_) => {
            Err("write the bare name that callers use, as in `--on db`, with no scheme or port".to_owned())
        }
    }
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let imported = import(&Document::load(&args.file)?, args)?;
    out.text(&imported.text);
    out.flush();
    for remark in &imported.remarks {
        note(remark);
    }
    Ok(ExitCode::SUCCESS)
}

pub fn import(document: &Document, args: &Args) -> anyhow::Result<Imported> {
    let Operations { list: operations, left_out } = Operations::of(document, args.base.as_deref());
    if let (true, Some(first)) = (operations.is_empty(), left_out.first()) {
        bail!("no operation of {} can be declared. The first is {first}", document.name());
    }
    ensure!(!operations.is_empty(), "{} has no operation under `paths`", document.name());
    let prefix = super::names::pascal_case(args.prefix.as_deref().unwrap_or_default());
    ensure!(prefix.len() <= 24, "--prefix is past the limit of 24 characters");
    let apis = declare::apis(&operations, &prefix);
    for which in &args.only {
        check_picks_some(which, &apis)?;
    }
    let (picked, others): (Vec<&Api>, Vec<&Api>) =
        apis.iter().partition(|api| args.only.is_empty() || args.only.iter().any(|which| picks(which, api)));
    if args.list {
        return Ok(Imported { text: picked.iter().map(|api| list(api)).collect(), remarks: Vec::new() });
    }
    ensure!(
        picked.len() <= limits::APIS,
        "{} are past the limit of {}: pick some with --only",
        counted(picked.len(), "API"),
        limits::APIS
    );

    let declarations: Vec<Declaration> = picked.iter().map(|api| Declaration::new(api, &others)).collect();
    let field_count = |most| declarations.iter().map(|one| one.field_count(most)).sum::<usize>();
    let wanted = args.max_fields.map_or(MAX_FIELDS, usize::from);
    let mut most = (0..=wanted).rev().find(|&most| field_count(most) <= MAX_FIELDS_IN_ALL).unwrap_or(0);
    let mut text = write(document, &declarations, args, most);
    while text.len() > limits::FILE_BYTES && most > 0 {
        most /= 2;
        text = write(document, &declarations, args, most);
    }
    let text =
        checked(text).context("the declarations do not compile: leave that operation out with --only")?;

    let mut remarks = remarks(document, &declarations, &left_out, most);
    if most < wanted {
        remarks.push(format!("note: to stay within the compiler's limits, a message has at most {most} fields: pick fewer operations with --only"));
    }
    let operation_count = picked.iter().map(|api| api.operations.len()).sum::<usize>();
    remarks.push(format!(
        "{} with {}, for {operation_count} of {}",
        counted(picked.len(), "API"),
        counted(field_count(most), "field"),
        counted(operations.len() + left_out.len(), "operation"),
    ));
    Ok(Imported { text, remarks })
}

fn picks(which: &str, api: &Api) -> bool {
    let (method, path) = which
        .split_once(" /")
        .map_or((api.method(), which.strip_prefix('/')), |(method, path)| (method, Some(path)));
    let is_under = |own: &str| {
        let rest = path.and_then(|path| own.trim_start_matches('/').strip_prefix(path.trim_end_matches('/')));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/') || path == Some(""))
    };
    let mut paths = api.operations.iter().flat_map(|one| [one.path, &one.templates[0].route]);
    labels(api).any(|label| label.eq_ignore_ascii_case(which))
        || (method.eq_ignore_ascii_case(api.method()) && paths.any(is_under))
}

/// Its name, and the ids and tags of its operations.
fn labels<'a>(api: &'a Api) -> impl Iterator<Item = &'a str> {
    let of_operations =
        api.operations.iter().flat_map(|one| one.id.as_deref().into_iter().chain(one.tags.iter().copied()));
    std::iter::once(api.name.as_str()).chain(of_operations)
}

fn check_picks_some(which: &str, apis: &[Api]) -> anyhow::Result<()> {
    if apis.iter().any(|api| picks(which, api)) {
        return Ok(());
    }
    let near =
        apis.iter().flat_map(labels).find(|label| are_alike(&label.to_lowercase(), &which.to_lowercase()));
    let help =
        near.map_or("--list shows them all".to_owned(), |near| format!("did you mean {}?", quoted(near)));
    bail!("no operation has {} as its id, name, tag or path: {help}", quoted(which))
}

fn list(api: &Api) -> String {
    let line = |one: &&super::operations::Operation| {
        let tags = if one.tags.is_empty() { String::new() } else { format!("  [{}]", one.tags.join(", ")) };
        printable(&format!("{} {}  {}{tags}", one.method, one.path, api.name)) + "\n"
    };
    api.operations.iter().map(line).collect()
}

fn write(document: &Document, declarations: &[Declaration], args: &Args, most: usize) -> String {
    let about = |key| document.root().get("info").and_then(|info| info.text(key)).unwrap_or_default();
    let title: String = format!("{} {}", about("title"), about("version")).trim().chars().take(100).collect();
    let mut text = format!("# Imported from the OpenAPI document {}.\n", quoted(&title));
    if declarations.iter().any(Declaration::has_claim) {
        text += "# `claim` trusts any token. To have it verified, declare an `issuer` and add `by`.\n";
    }
    let mut plain_names = PlainNames::default();
    for declaration in declarations {
        text += "\n";
        text += &declaration.text(args.on.as_deref(), most, &mut plain_names);
    }
    text
}

/// `text` as `safenom fmt` would leave it. What looks like a slip is the document's own word, and so on purpose.
fn checked(mut text: String) -> anyhow::Result<String> {
    for _ in 0..MAX_SILENCING_ROUNDS {
        let program = Program::from_text(&text)?;
        let fixes = program.warnings().iter().filter_map(|warning| warning.on_purpose.as_ref());
        let comments =
            BTreeSet::from_iter(fixes.flat_map(|fix| &fix.edits).map(|it| (it.extent.bytes.start, &it.text)));
        if comments.is_empty() {
            break;
        }
        for (at, comment) in comments.into_iter().rev() {
            text.insert_str(at, comment);
        }
    }
    Ok(policy_lang::format(&Source::new("imported.snom", text))?)
}

fn remarks(
    document: &Document,
    declarations: &[Declaration],
    left_out: &[String],
    most: usize,
) -> Vec<String> {
    let mut remarks = capped(left_out.iter().map(|what| format!("warning: left out {what}")).collect());
    remarks.extend(broken_references(document));
    let count = |has: &dyn Fn(&Declaration) -> bool| declarations.iter().filter(|one| has(one)).count();
    let webhooks = ["webhooks", "x-webhooks"].map(|key| document.root().members(key).count()).iter().sum();
    for (count, what, remark) in [
        (count(&|one| one.api.operations.len() > 1), "API", "several operations share the route"),
        (count(&|one| one.lacks_fields(most)), "API", "further fields are left out"),
        (count(&|one| one.has_unreadable_parts()), "API", "parts that no source reads are left out"),
    ] {
        if count > 0 {
            remarks.push(format!("note: in {}, {remark}, as a comment there says", counted(count, what)));
        }
    }
    if webhooks > 0 {
        remarks.push(format!(
            "note: left out {}, since the receiver chooses the route",
            counted(webhooks, "webhook")
        ));
    }
    remarks
}

pub fn broken_references(document: &Document) -> Vec<String> {
    let name = document.name();
    capped(
        document
            .broken_references()
            .iter()
            .map(|what| format!("warning: {name}: cannot follow the `$ref` {what}"))
            .collect(),
    )
}

fn capped(mut warnings: Vec<String>) -> Vec<String> {
    if warnings.len() > MOST_LISTED {
        let more = warnings.split_off(MOST_LISTED).len();
        warnings.push(format!("warning: and {more} more like these"));
    }
    warnings
}
