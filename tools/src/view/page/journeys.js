// Follows a field's value along the flows. Its **journey** is where it came from and everywhere that it goes.
//
// A flow holds in the trees of one entry point. So a journey only joins flows of the same entry: two pages that
// both read from a database do not pass values to each other.

import { counted } from "./dom.js";
import { edgesFrom, edgesTo, grouped, linkTo, report, sum } from "./report.js";

/** @typedef {import("./report.js").Flow} Flow */

const flowsFrom = grouped(report.flows, (flow) => flow.from);
const flowsTo = grouped(report.flows, (flow) => flow.to);

/**
 * @param {number} field
 * @returns {Flow[]}
 */
export function journeyOf(field) {
  // A Set also visits what is added to it meanwhile.
  const before = new Set(flowsTo.get(field));
  for (const later of before) {
    for (const flow of flowsTo.get(later.from) ?? []) {
      if (flow.entry === later.entry) before.add(flow);
    }
  }
  const after = new Set(flowsFrom.get(field));
  // Copies of the same origin are the same value. Two picks from the same list need not be.
  for (const copy of [...before].filter((flow) => flow.kind !== "oneOf")) {
    for (const flow of flowsFrom.get(copy.from) ?? []) {
      if (flow.entry === copy.entry && flow.kind !== "oneOf") after.add(flow);
    }
  }
  for (const earlier of after) {
    for (const flow of flowsFrom.get(earlier.to) ?? []) {
      if (flow.entry === earlier.entry) after.add(flow);
    }
  }
  return [...new Set([...[...before].reverse(), ...after])];
}

/**
 * The messages that can hand a value to `field` directly, the likeliest first. A request gets it from its caller's
 * request. A response gets it from a callee's response, or from its own request.
 * @param {import("./report.js").Field} field
 */
function messagesBefore({ api, side }) {
  const callers = (edgesTo.get(api) ?? []).filter((edge) => edge.caller !== api);
  const callees = (edgesFrom.get(api) ?? []).filter((edge) => edge.callee !== api);
  if (side === "call") return callers.map((edge) => `call ${edge.caller}`);
  return [...callees.map((edge) => `ret ${edge.callee}`), `call ${api}`];
}

/** @param {number} field */
export function messageOf(field) {
  return `${report.fields[field].side} ${report.fields[field].api}`;
}

/**
 * For each flow, the field that hands the value over. A flow names where the value first appeared, which may be
 * several calls away. If a nearer message has a copy, the value is drawn as passing through that.
 * @param {Flow[]} journey
 */
export function previousStops(journey) {
  /** @type {(flow: Flow, message: string) => string} */
  const key = (flow, message) => `${flow.entry} ${flow.from} ${message}`;
  const copies = journey.filter((flow) => flow.kind === "equals");
  const holders = new Map(copies.map((flow) => [key(flow, messageOf(flow.to)), flow.to]));
  return journey.map((flow) => {
    for (const message of messagesBefore(report.fields[flow.to])) {
      const holder = message === messageOf(flow.from) ? flow.from : holders.get(key(flow, message));
      if (holder !== undefined) return holder;
    }
    return flow.from;
  });
}

/** @param {number} field */
export function apiOf(field) {
  return report.apis[report.fields[field].api];
}

/**
 * As a policy would name it: `Orders.user`.
 * @param {number} field
 */
export function fieldName(field) {
  return `${apiOf(field).name}.${report.fields[field].name}`;
}

/** @param {number} field */
export function sideOf(field) {
  return report.fields[field].side === "call" ? "request" : "response";
}

/** The fields at which a value starts: first those whose flow was broken, then what clients send, each by how far it goes. */
export const origins = [...flowsFrom]
  .filter(([field, flows]) => flows.some(({ entry }) => !flowsTo.get(field)?.some((flow) => flow.entry === entry)))
  .map(([field, flows]) => ({
    field,
    broken: Number(flows.some((flow) => flow.broken > 0)),
    fromClient: Number(flows.some((flow) => messageOf(field) === `call ${flow.entry}`)),
    reach: new Set(flows.map((flow) => apiOf(flow.to).service)).size,
  }))
  .sort((a, b) => b.broken - a.broken || b.fromClient - a.fromClient || b.reach - a.reach)
  .map(({ field }) => field);

/**
 * @param {number} field
 * @returns {import("./parts.js").Item}
 */
export function fieldItem(field) {
  const [outgoing, incoming] = [flowsFrom.get(field) ?? [], flowsTo.get(field) ?? []];
  const isAnswer = (/** @type {Flow} */ flow) => messageOf(flow.to) === `ret ${flow.entry}`;
  const destinations = new Set(outgoing.filter((flow) => !isAnswer(flow)).map((flow) => apiOf(flow.to).service));
  if (outgoing.some(isAnswer)) destinations.add("the client");
  const sources = new Set(incoming.map((flow) => fieldName(flow.from)));
  let words = `seen ${counted(report.fields[field].seen, "time")}`;
  if (destinations.size > 0) words = `goes to ${[...destinations].join(", ")}`;
  else if (sources.size > 0) words = `comes from ${[...sources].join(", ")}`;
  return {
    href: linkTo.field(field),
    title: fieldName(field),
    words: report.fields[field].side === "ret" ? `response · ${words}` : words,
    mark: sum([...outgoing, ...incoming], (flow) => flow.broken) > 0 ? "broken" : undefined,
    tone: "warning",
    keywords: `${report.fields[field].source} ${apiOf(field).service} ${apiOf(field).route}`,
  };
}

const isOrigin = new Set(origins);
const otherFields = [...report.fields.keys()].filter((field) => !isOrigin.has(field));

/** All fields: the origins, then those that a value reaches, then the rest. */
export const fieldsInOrder = origins.concat(
  otherFields.filter((field) => flowsTo.has(field)),
  otherFields.filter((field) => !flowsTo.has(field)),
);
