// The tab that shows each violation: the call tree, with the offending step beside the policy's line.

import { compact, counted, exact, html, icon, svg } from "./dom.js";
import {
  badge,
  caution,
  command,
  empty,
  explainCommand,
  heading,
  leftOut,
  listAndDetails,
  paged,
  sentence,
} from "./parts.js";
import { linkTo, placeIn, report, sum, totals } from "./report.js";
import { coloured, drawSource } from "./source.js";
import { drawTree } from "./tree.js";

/** @typedef {import("./report.js").Violation} Violation */
/** @typedef {import("./report.js").Example} Example */

const FIRST_EXPECTED = 4;
/** A smaller difference in height is left to the band, so that the two boxes start level. */
const LEAST_DROP = 80;

/**
 * @param {number} kind
 * @returns {import("./parts.js").Item}
 */
export function violationItem(kind) {
  const { policy, side, api, field, reason, count, examples } = report.violations[kind];
  return {
    href: linkTo.violation(kind),
    title: report.policies[policy].name,
    words: `${side} ${api}${field ? `.${field}` : ""} · ${reason}`,
    mark: compact(count),
    tone: "bad",
    keywords: examples.flatMap((example) => [example.trace, ...example.executions]).join(" "),
  };
}

export function noPolicies() {
  return empty(
    "shield",
    "No policy was given",
    "Have policies written from these traces, and then see what they make of each request.",
    command("safenom discover TRACES… > policies.snom"),
    command("safenom view --policy policies.snom TRACES…"),
  );
}

/** Says what the verdicts do not cover, if there is such a thing. */
export function blindSpots() {
  const parts = [
    totals.lostCalls > 0 && `${counted(totals.lostCalls, "call")} without context`,
    totals.gaps > 0 && `${counted(totals.gaps, "tree")} with a gap`,
  ].filter(Boolean);
  const why = html("a", { href: linkTo.context }, "See why");
  return parts.length > 0 && caution(`The verdicts may miss ${parts.join(" and ")}. `, why);
}

/**
 * Puts the two boxes side by side, with the offending step level with the blamed line where it can, and joins those.
 * @param {HTMLElement} tree
 * @param {HTMLElement} source
 */
function sideBySide(tree, source) {
  const joint = svg("path", {});
  const gutter = svg("svg", { class: "joint", "aria-hidden": "true" }, joint);
  new ResizeObserver(() => {
    const [step, line] = [tree.querySelector(".offending"), source.querySelector(".blamed")];
    if (!step || !line) return;
    const within = (/** @type {Element} */ part, /** @type {Element} */ box) =>
      part.getBoundingClientRect().top - box.getBoundingClientRect().top;
    const drop = within(step, tree) - within(line, source);
    source.style.setProperty("--drop", `${drop < LEAST_DROP ? 0 : drop}px`);
    const [left, right] = [within(step, gutter), within(line, gutter)];
    const [leftEnd, rightEnd] = [left + step.clientHeight, right + line.clientHeight];
    const [width, half] = [gutter.clientWidth, gutter.clientWidth / 2];
    const top = `M0 ${left}C${half} ${left} ${half} ${right} ${width} ${right}`;
    joint.setAttribute("d", `${top}V${rightEnd}C${half} ${rightEnd} ${half} ${leftEnd} 0 ${leftEnd}z`);
  }).observe(tree);
  return html("div", "side-by-side", tree, gutter, source);
}

/**
 * The steps that could have come instead, those of the same event first.
 * @param {Violation} violation
 * @param {Example} example
 */
function drawExpected({ side, api }, { expected }) {
  const isAlike = (/** @type {string} */ step) => Number(step.split("(")[0] === `${side} ${api}`);
  const steps = expected.toSorted((a, b) => isAlike(b) - isAlike(a));
  const box = html("div", "expected", html("span", "muted", "Expected here"));
  return steps.length > 0 && paged(box, steps, (step) => html("code", "", coloured(step)), FIRST_EXPECTED);
}

/**
 * @param {Violation} violation
 * @param {Example} example
 */
function drawExample(violation, example) {
  const { file } = report.policies[violation.policy];
  const blame = (/** @type {number} */ line) => line === violation.line && violation.meaning;
  const treeTitle = html("div", "box-title", "Call tree", html("code", "trace", example.trace));
  const sourceTitle = html("div", "box-title", "Policy", html("code", "", `${file}:${violation.line}`));
  return sideBySide(
    html("div", "box", treeTitle, drawTree(example, violation.field)),
    html("div", "box", sourceTitle, drawSource(violation.source, blame), drawExpected(violation, example)),
  );
}

/**
 * @param {number} kind
 * @param {number} shown
 */
function drawPager(kind, shown) {
  const { examples, count } = report.violations[kind];
  /** @type {(label: string, symbol: import("./dom.js").Icon, step: number) => HTMLElement} */
  const turn = (label, symbol, step) => {
    const href = linkTo.violation(kind, (shown + step + examples.length) % examples.length);
    return html("a", { class: "tool", href, id: `turn-${symbol}`, "aria-label": label, title: label }, icon(symbol));
  };
  const place = `${shown + 1} of ${examples.length}`;
  const turns = examples.length > 1 && [turn("Previous", "left", -1), place, turn("Next", "right", 1)];
  const rest = count > examples.length && `${exact(count - examples.length)} more are counted, and not in this page`;
  return (turns || rest) && html("div", "pager", turns, rest && html("span", "muted", rest));
}

/**
 * @param {number} kind
 * @param {string | undefined} place Of the example.
 */
function violationDetails(kind, place) {
  const violation = report.violations[kind];
  const head = heading(
    html("a", { href: linkTo.policy(violation.policy) }, report.policies[violation.policy].name),
    sentence(violation.meaning),
    html("code", "", `${violation.side} ${violation.api}`),
    badge(violation.reason),
    badge(counted(violation.count, "violation"), "bad"),
  );
  const shown = placeIn(violation.examples, place) ?? 0;
  const example = violation.examples.at(shown);
  if (!example) return [head, caution("Its call tree is too large for this page. ", command("safenom explain"))];
  const whole = html("div", "footer", html("span", "muted", "The whole trace"), explainCommand(example.trace));
  return [head, drawPager(kind, shown), drawExample(violation, example), whole];
}

function noViolations() {
  const satisfied = sum(report.policies, (policy) => policy.satisfied);
  const unjudged = sum(report.policies, (policy) => policy.unjudged);
  const details = [unjudged > 0 && caution(`${counted(unjudged, "execution")} could not be judged.`), blindSpots()];
  if (satisfied === 0) {
    const words = "No execution ran to its end, so this says nothing about the services. See the tab Policies.";
    return empty("warning", "Nothing was checked", words, ...details);
  }
  return empty("good", "No violations", `${counted(satisfied, "execution")} ended as satisfied.`, ...details);
}

/** @param {string[]} address */
export function violationsTab([place, example]) {
  if (report.policies.length === 0) return noPolicies();
  if (report.violations.length === 0) return noViolations();
  const kind = placeIn(report.violations, place) ?? 0;
  const items = [...report.violations.keys()].map(violationItem);
  const more = leftOut([report.moreViolations, "violations"]);
  return listAndDetails("violations", items, linkTo.violation(kind), violationDetails(kind, example), more);
}
