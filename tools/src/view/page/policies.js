// The tab with each policy's verdicts and text.

import { compact, counted, exact, html, percent } from "./dom.js";
import { badge, caution, heading, itemList, listAndDetails, section } from "./parts.js";
import { linkTo, placeIn, report, sum } from "./report.js";
import { drawSource } from "./source.js";
import { blindSpots, noPolicies, violationItem } from "./violations.js";

/** @typedef {import("./report.js").Policy} Policy */

const VERDICTS = /** @type {const} */ ([
  { name: "satisfied", tone: "good", meaning: "matched the pattern" },
  { name: "violated", tone: "bad", meaning: "had a violation" },
  { name: "aborted", tone: "plain", meaning: "cut short by an error or a refusal" },
  { name: "unjudged", tone: "warning", meaning: "the recording says too little" },
]);

/** @param {Policy} policy */
function executionsOf(policy) {
  return sum([...VERDICTS], ({ name }) => policy[name]);
}

/**
 * @param {number} place
 * @returns {import("./parts.js").Item}
 */
export function policyItem(place) {
  const policy = report.policies[place];
  const words = counted(executionsOf(policy), "execution");
  const item = { href: linkTo.policy(place), title: policy.name, words, keywords: policy.file };
  if (policy.violated > 0) return { ...item, mark: `${compact(policy.violated)} violated`, tone: "bad" };
  if (policy.unjudged > 0) return { ...item, mark: `${compact(policy.unjudged)} unjudged`, tone: "warning" };
  if (executionsOf(policy) === 0) return { ...item, mark: "never ran", tone: "warning" };
  return policy.satisfied > 0 ? { ...item, mark: "holds", tone: "good" } : { ...item, mark: "all aborted" };
}

/** @param {Policy} policy */
function drawVerdicts(policy) {
  const shares = VERDICTS.filter(({ name }) => policy[name] > 0).map(({ name, tone }) => {
    const share = html("span", tone);
    share.style.flexGrow = `${policy[name]}`;
    return share;
  });
  const figures = VERDICTS.map(({ name, tone, meaning }) =>
    html("div", `verdict ${tone}`, [
      html("span", "verdict-name", name),
      html("span", "", html("strong", "", exact(policy[name])), percent(policy[name], executionsOf(policy))),
      html("span", "muted", meaning),
    ]),
  );
  return html("div", "box verdicts", html("div", "bar", shares), figures);
}

/** @param {number} place */
function policyDetails(place) {
  const policy = report.policies[place];
  const kinds = [...report.violations.keys()].filter((kind) => report.violations[kind].policy === place);
  const blame = (/** @type {number} */ line) => {
    const here = kinds.filter((kind) => report.violations[kind].line === line);
    const count = sum(here, (kind) => report.violations[kind].count);
    return count > 0 && html("a", { href: linkTo.violation(here[0]) }, counted(count, "violation"));
  };
  const items = kinds.map((kind) => {
    const item = violationItem(kind);
    return { ...item, title: item.words, words: report.violations[kind].meaning };
  });
  const mode = policy.isLog ? badge("marked log") : badge("can block", "accent");
  const neverRan = "No call in these traces started this policy. Check its first step, and its routes.";
  const unjudged = "The recording lacks something that this policy needs. Record anew with the policy loaded.";
  return [
    heading("Policy", policy.name, html("code", "", `${policy.file}:${policy.line}`), mode),
    executionsOf(policy) === 0 ? caution(neverRan) : drawVerdicts(policy),
    policy.unjudged > 0 && caution(unjudged),
    blindSpots(),
    kinds.length > 0 && section("Violations", html("div", "box", itemList(items))),
    section("Text", html("div", "box", drawSource(policy.source, blame))),
  ];
}

/** @param {string[]} address */
export function policiesTab([place]) {
  if (report.policies.length === 0) return noPolicies();
  const order = [...report.policies.keys()].sort((a, b) => report.policies[b].violated - report.policies[a].violated);
  const chosen = placeIn(report.policies, place) ?? order[0];
  return listAndDetails("policies", order.map(policyItem), linkTo.policy(chosen), policyDetails(chosen));
}
