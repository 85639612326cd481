//! The manual says what the programs do.

use std::path::{Path, PathBuf};

use crate::support::http::Server;
use crate::support::mesh::OWN_ROWS;
use crate::support::process::{Finished, Folder, PROXY, Sidecar, TOOL, repository};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs
        .filter(|path| path.extension().unwrap() == "md")
        .chain(["README.md", "ARCHITECTURE.md"].map(repository));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// The language and the text of each fenced block.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

#[test]
fn the_tutorial_works_as_written() {
    let (folder, page) =
        (Folder::with_policy(""), std::fs::read_to_string(repository("docs/tutorial.md")).unwrap());
    let path = format!("{}:/usr/bin:/bin", Path::new(TOOL).parent().unwrap().display());
    let (mut printed, mut checked) = (String::new(), 0);
    for (language, text) in blocks(&page) {
        if language == "sh" {
            let ran = Finished::of(folder.command("/bin/sh", "-ec").arg(text).env("PATH", &path));
            assert_eq!(ran.code, 0, "{text}{ran:?}");
            printed = ran.out + &ran.err;
        } else {
            text.lines().for_each(|line| assert!(printed.contains(line), "`{line}` is not in:\n{printed}"));
            checked += 1;
        }
    }
    assert_eq!(checked, 10);
}

#[test]
fn its_policies_compile_and_its_links_lead_somewhere() {
    for (path, page) in pages() {
        for (_, policy) in blocks(&page).filter(|(language, _)| *language == "snom") {
            assert_eq!(Folder::with_policy(policy).safenom("test p.snom").code, 0, "{policy}");
        }
        for link in page.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()) {
            assert!(path.parent().unwrap().join(link).exists(), "{} links to {link}", path.display());
        }
    }
}

#[test]
fn it_has_every_flag_metric_and_reason() {
    let manual: String = pages().into_iter().map(|(_, page)| page).collect();
    let (help, service) =
        (Finished::of(&mut Folder::with_policy("").command(PROXY, "--help")).out, Server::echo());
    let metrics = Sidecar::start(OWN_ROWS, service.address, "").metrics();
    let flags = help.lines().filter_map(|line| {
        line.strip_prefix("      ").filter(|line| line.starts_with("--"))?.split(' ').next()
    });
    let metrics = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE safenom_")?.split(' ').next());
    let names: Vec<&str> =
        flags.chain(metrics).chain(policy_lang::Reason::ALL.iter().map(|reason| reason.as_str())).collect();
    assert!(names.len() > 55);
    names
        .iter()
        .for_each(|name| assert!(manual.contains(&format!("`{name}")), "{name} is not in the manual"));
}
