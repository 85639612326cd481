// The panel beside the map: the findings, or the details of the chosen service or API.

import { compact, counted, exact, html, icon, percent, whileHovered } from "./dom.js";
import { fieldItem, fieldsInOrder, journeyOf, origins } from "./journeys.js";
import { badge, caution, heading, itemLink, itemList, prose, section, sentence } from "./parts.js";
import {
  edgesFrom,
  edgesTo,
  linkTo,
  report,
  serviceByName,
  services,
  sum,
  totals,
  violationsAt,
  whereIs,
} from "./report.js";
import { violationItem } from "./violations.js";

/** @typedef {import("./parts.js").Item} Item */
/** @typedef {import("./report.js").Edge} Edge */

/** Items of each list, before "more". */
const FIRST_FEW = 6;

/**
 * @param {number} api
 * @returns {Item}
 */
export function apiItem(api, calls = report.apis[api].calls) {
  return {
    href: linkTo.api(api),
    title: report.apis[api].name,
    words: whereIs(report.apis[api]),
    mark: compact(calls),
  };
}

/**
 * @param {string} title
 * @param {Item[]} items
 */
function listSection(title, items) {
  return items.length > 0 && section(title, itemList(items, FIRST_FEW));
}

/**
 * The edges on which the value of `field` travels, in a request or in a response.
 * @param {number} field
 */
function edgesCarrying(field) {
  const journey = journeyOf(field);
  const apis = new Set(journey.flatMap(({ from, to }) => [report.fields[from].api, report.fields[to].api]));
  // An API has other callers too, under other entry points.
  /** @type {Set<number | null>} */
  const callers = new Set(journey.map((flow) => flow.entry));
  for (const caller of callers) {
    for (const edge of edgesFrom.get(caller) ?? []) callers.add(edge.callee);
  }
  return report.edges.filter(({ caller, callee }) => apis.has(callee) && (caller === null || callers.has(caller)));
}

/** @param {(edges: Edge[] | undefined) => void} light Has those edges stand out on the map. */
function whereDataGoes(light) {
  const links = origins.slice(0, FIRST_FEW).map((field) => {
    const link = itemLink(fieldItem(field));
    whileHovered(
      link,
      () => light(edgesCarrying(field)),
      () => light(undefined),
    );
    return link;
  });
  const rest = origins.length - links.length;
  const more = rest > 0 && html("a", { class: "more", href: linkTo.flows }, `${exact(rest)} more`);
  const none = "No value was seen to go from one call to another. A recording with `--discover` has every field.";
  const content = links.length > 0 ? html("div", "list", links, more) : html("p", "hint", prose(none));
  return section("Where data goes", content);
}

/** What keeps the traces from showing the system as it works. */
function poorPicture() {
  const failing = report.apis.filter((api) => api.isEntry && api.failures === api.calls).map((api) => api.name);
  const others = failing.length > FIRST_FEW ? ` and ${exact(failing.length - FIRST_FEW)} more` : "";
  const isFlat = report.edges.every((edge) => edge.caller === null);
  const flat = "No call was made inside another. Services have to call through their sidecar, and pass on the context.";
  return [
    failing.length > 0 && caution(`Every request failed for ${failing.slice(0, FIRST_FEW).join(", ")}${others}.`),
    isFlat && caution(flat),
  ];
}

/** @param {(edges: Edge[] | undefined) => void} light */
export function findingsPanel(light) {
  /** @type {Item[]} */
  const losses = report.lost.map(({ service, calls }) => ({
    href: linkTo.context,
    title: service,
    words: `${counted(calls, "call")} without context`,
    mark: compact(calls),
    tone: "warning",
  }));
  if (totals.gaps > 0) {
    const words = "an event is missing, so they are not judged";
    losses.push({
      href: linkTo.context,
      title: "Trees with a gap",
      words,
      mark: compact(totals.gaps),
      tone: "warning",
    });
  }
  const violations = [...report.violations.keys()].map(violationItem);
  return [
    ...poorPicture(),
    whereDataGoes(light),
    listSection("Violations", violations),
    listSection("Lost context", losses),
  ];
}

function closeLink() {
  const label = "Back to the whole map";
  return html("a", { class: "tool close", href: linkTo.overview, "aria-label": label, title: label }, icon("close"));
}

/** @param {number[]} apis */
function callBadges(apis) {
  const calls = sum(apis, (api) => report.apis[api].calls);
  const failures = sum(apis, (api) => report.apis[api].failures);
  const failed = failures > 0 && badge(`${exact(failures)} failed (${percent(failures, calls)})`, "warning");
  return [badge(counted(calls, "call")), failed];
}

/** @param {number} place */
export function apiPanel(place) {
  const api = report.apis[place];
  const byCalls = (/** @type {Edge[]} */ edges = []) => edges.toSorted((a, b) => b.calls - a.calls);
  const outside = api.isEntry
    ? { href: linkTo.overview, title: "Clients", words: "the call starts a tree" }
    : { href: linkTo.context, title: "No known caller", words: "background work, or lost context" };
  const callers = byCalls(edgesTo.get(place)).map(({ caller, calls }) =>
    caller === null ? { ...outside, mark: compact(calls) } : apiItem(caller, calls),
  );
  const callees = byCalls(edgesFrom.get(place)).map(({ callee, calls }) => apiItem(callee, calls));
  const fields = fieldsInOrder.filter((field) => report.fields[field].api === place);
  const service = html("a", { href: linkTo.service(serviceByName.get(api.service) ?? 0) }, api.service);
  const declared = api.isDeclared ? badge("declared", "accent") : badge("not declared");
  return [
    closeLink(),
    heading(service, api.name, api.route && html("code", "route", api.route), callBadges([place]), declared),
    listSection("Violations", violationsAt(place).map(violationItem)),
    listSection("Called by", callers),
    listSection("Calls", callees),
    listSection("Fields", fields.map(fieldItem)),
  ];
}

/** @param {number} place */
export function servicePanel(place) {
  const { name, apis } = services[place];
  const lost = report.lost.find(({ service }) => service === name);
  const arriving = new Set(report.flows.map((flow) => flow.to));
  const fields = [...arriving].filter((field) => report.apis[report.fields[field].api].service === name);
  return [
    closeLink(),
    heading("Service", name, callBadges(apis)),
    lost && caution(`${counted(lost.calls, "call")} without context. `, ...prose(sentence(lost.advice))),
    listSection("Violations", apis.flatMap(violationsAt).map(violationItem)),
    listSection(
      "APIs",
      apis.map((api) => apiItem(api)),
    ),
    listSection("Values that pass through it", fields.map(fieldItem)),
  ];
}
