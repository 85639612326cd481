// The first tab: the totals, and the map of services and their APIs.

import { compact, counted, exact, html } from "./dom.js";
import { drawGraph } from "./graph.js";
import { origins } from "./journeys.js";
import { apiPanel, findingsPanel, servicePanel } from "./panels.js";
import { command, empty, leftOut } from "./parts.js";
import {
  edgesFrom,
  edgesTo,
  linkTo,
  placeIn,
  report,
  serviceByName,
  services,
  sum,
  totals,
  violationsAt,
} from "./report.js";

/** @typedef {import("./report.js").Edge} Edge */
/** @typedef {import("./graph.js").Link} Link */

/** A map of more APIs than this shows only their services. A choice then shows its own part of the map. */
const MAX_APIS_AT_ONCE = 40;
const isCrowded = report.apis.length > MAX_APIS_AT_ONCE;

/** @param {number} api */
function apiId(api) {
  return `api ${api}`;
}

/** @param {number} api */
function serviceId(api) {
  return `service ${serviceByName.get(report.apis[api].service)}`;
}

/** The cards that are no service. A call without a caller comes from one of them. */
const OUTSIDERS = [
  { id: "clients", title: "Clients", unit: "request", isEntry: true },
  { id: "unknown", title: "No known caller", unit: "call", isEntry: false },
];

/**
 * The edges that lead to `api` from afar, and all that lead on from it.
 * @param {number} api
 */
function edgesThrough(api) {
  const before = new Set(edgesTo.get(api));
  for (const { caller } of before) {
    for (const edge of (caller !== null && edgesTo.get(caller)) || []) before.add(edge);
  }
  const after = new Set(edgesFrom.get(api));
  for (const { callee } of after) {
    for (const edge of edgesFrom.get(callee) ?? []) after.add(edge);
  }
  return [...new Set([...before, ...after])];
}

/** @param {number[]} apis */
function violationCount(apis) {
  return sum(apis.flatMap(violationsAt), (kind) => report.violations[kind].count);
}

/**
 * @param {number} api
 * @returns {import("./graph.js").GraphRow}
 */
function apiRow(api) {
  const { name, route, calls } = report.apis[api];
  const violations = violationCount([api]);
  const hint = [name, route, counted(calls, "call"), ...(violations ? [counted(violations, "violation")] : [])];
  const isBad = violations > 0;
  return { id: apiId(api), label: name, meta: compact(calls), hint: hint.join("\n"), href: linkTo.api(api), isBad };
}

/**
 * The outsiders' cards, and one for each service.
 * @param {(api: number) => boolean} hasRow
 * @returns {import("./graph.js").Card[]}
 */
function mapCards(hasRow) {
  const lostCalls = new Map(report.lost.map(({ service, calls }) => [service, calls]));
  const cards = services.map(({ name, apis }, place) => {
    const [lost, violations] = [lostCalls.get(name), violationCount(apis)];
    const rows = apis.filter(hasRow).map(apiRow);
    const calls = counted(
      sum(apis, (api) => report.apis[api].calls),
      "call",
    );
    const words = isCrowded ? `${counted(apis.length, "API")} · ${calls}` : calls;
    return {
      id: `service ${place}`,
      title: name,
      words: lost ? `loses context in ${counted(lost, "call")}` : words,
      look: lost ? "warning" : "",
      mark: violations > 0 && rows.length === 0 ? compact(violations) : undefined,
      href: linkTo.service(place),
      rows,
    };
  });
  const outsiders = OUTSIDERS.flatMap(({ id, title, unit, isEntry }) => {
    const edges = (edgesFrom.get(null) ?? []).filter((edge) => report.apis[edge.callee].isEntry === isEntry);
    const calls = sum(edges, (edge) => edge.calls);
    return calls > 0 ? { id, title, words: counted(calls, unit), look: "outside", rows: [] } : [];
  });
  return [...outsiders, ...cards];
}

/**
 * @param {Edge[]} edges
 * @param {(api: number) => string} idOf
 * @returns {Link[]}
 */
function linksOf(edges, idOf) {
  return edges.map(({ caller, callee, calls }) => {
    const link = { to: idOf(callee), weight: calls };
    if (caller !== null) return { ...link, from: idOf(caller) };
    // The API's own row has the same count.
    const needsNoLabel = idOf === apiId && calls === report.apis[callee].calls;
    const source = report.apis[callee].isEntry ? { from: "clients" } : { from: "unknown", look: "dashed" };
    return { ...link, ...source, needsNoLabel };
  });
}

/** The whole map, and the findings beside it. */
function wholeMap() {
  const links = linksOf(report.edges, isCrowded ? serviceId : apiId);
  const map = drawGraph({ name: "map", cards: mapCards(() => !isCrowded), links });
  if (isCrowded) map.element.append(html("p", "viewport-note", "Choose a service to see its APIs."));
  const light = (/** @type {Edge[] | undefined} */ edges) => {
    const lit = new Set(edges);
    const litLinks = new Set(links.filter((_, place) => lit.has(report.edges[place])));
    map.light(edges && ((link) => litLinks.has(link)));
  };
  return { map, panel: findingsPanel(light) };
}

/**
 * @param {string} chosen
 * @param {Edge[]} edges Those that have to do with it.
 */
function partOfMap(chosen, edges) {
  const links = linksOf(edges, apiId);
  if (!isCrowded) {
    const others = linksOf(
      report.edges.filter((edge) => !edges.includes(edge)),
      apiId,
    );
    const standsOut = (/** @type {Link} */ link) => links.includes(link);
    return drawGraph({ name: "map", cards: mapCards(() => true), links: [...links, ...others], chosen, standsOut });
  }
  const ids = new Set([chosen, ...links.flatMap((link) => [link.from, link.to])]);
  const cards = mapCards((api) => ids.has(apiId(api))).filter((card) => card.rows.length > 0 || ids.has(card.id));
  return drawGraph({ name: `map of ${chosen}`, cards, links, chosen });
}

/** @param {string[]} address */
function mapAndPanel([kind, place]) {
  const api = kind === "api" ? placeIn(report.apis, place) : undefined;
  if (api !== undefined) return { map: partOfMap(apiId(api), edgesThrough(api)), panel: apiPanel(api) };
  const service = kind === "service" ? placeIn(services, place) : undefined;
  if (service === undefined) return wholeMap();
  const chosen = `service ${service}`;
  const isOwn = (/** @type {number | null} */ api) => api !== null && serviceId(api) === chosen;
  const edges = report.edges.filter(({ caller, callee }) => isOwn(caller) || isOwn(callee));
  return { map: partOfMap(chosen, edges), panel: servicePanel(service) };
}

function drawTotals() {
  /** @type {(label: string, figure: string, href?: string, tone?: string) => HTMLElement} */
  const total = (label, figure, href, tone = "") =>
    html(href ? "a" : "div", { class: `total ${tone}`, href }, html("span", "", label), html("strong", "", figure));
  const violations = report.policies.length > 0 ? exact(totals.violations) : "–";
  return html("div", "totals", [
    total("Call trees", exact(report.trees)),
    total("Services", exact(services.length)),
    total("APIs", exact(report.apis.length + report.more.apis)),
    total("Values that travel", exact(origins.length), linkTo.flows),
    total("Calls without context", exact(totals.lostCalls), linkTo.context, totals.lostCalls ? "warning" : ""),
    total("Violations", violations, linkTo.violations, totals.violations ? "bad" : ""),
  ]);
}

function noTraffic() {
  if (totals.gaps > 0) {
    const words = "Every tree has an event missing. Give `safenom view` the recordings of all sidecars.";
    return empty("warning", "No call tree is whole", words, html("a", { href: linkTo.context }, "See what is missing"));
  }
  const words = "These traces hold no calls. Start each sidecar with a recording, and send some requests.";
  return empty("flow", "No traffic yet", words, command("safenom-proxy --record FILE --discover …"));
}

/** @param {string[]} address */
export function overviewTab(address) {
  if (report.apis.length === 0) return noTraffic();
  const { map, panel } = mapAndPanel(address);
  const more = leftOut([report.more.apis, "APIs"], [report.more.edges, "links between APIs"]);
  return html("div", "overview", drawTotals(), map.element, html("aside", "panel", panel, more));
}
