//! Collects the problems of one compilation.

use super::on_purpose::OnPurpose;
use super::{Diagnostic, Diagnostics, Problem, Warning};
use crate::limits;
use crate::source::{Source, Span};

/// The problems found so far.
#[derive(Default)]
pub(crate) struct Report {
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    /// The parser fills it in, before anything can warn.
    pub on_purpose: OnPurpose,
}

impl Report {
    pub fn add(&mut self, problem: Problem) {
        let list = match problem.warning {
            None => &mut self.errors,
            Some(warning) if self.on_purpose.covers(warning, problem.span()) => return,
            Some(_) => &mut self.warnings,
        };
        if list.len() < limits::ERRORS {
            list.push(problem);
        }
    }

    /// Whether such a warning would be kept.
    pub fn takes(&self, warning: Warning, span: Span) -> bool {
        self.warnings.len() < limits::ERRORS && !self.on_purpose.covers(warning, span)
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Whether further errors would be dropped, so that looking for them is wasted work.
    pub fn is_full(&self) -> bool {
        self.errors.len() >= limits::ERRORS
    }

    /// Fails with all the errors of the stage that just ended.
    pub fn end_stage(&mut self, sources: &[Source]) -> Result<(), Diagnostics> {
        match self.has_errors() {
            true => Err(Diagnostics(render_all(std::mem::take(&mut self.errors), sources))),
            false => Ok(()),
        }
    }

    pub fn take_warnings(&mut self, sources: &[Source]) -> Vec<Diagnostic> {
        render_all(std::mem::take(&mut self.warnings), sources)
    }
}

fn render_all(mut problems: Vec<Problem>, sources: &[Source]) -> Vec<Diagnostic> {
    problems.sort_by_key(Problem::span);
    problems.into_iter().map(|problem| problem.render(sources)).collect()
}
