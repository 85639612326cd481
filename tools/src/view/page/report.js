// The data that `safenom view` has put into the page. The Rust beside this folder writes it, and says what each
// part means. One part names another by its place in the report's list of those.

/**
 * @typedef {object} Api
 * @property {string} name
 * @property {string} service
 * @property {string} route Empty if the traces do not tell.
 * @property {boolean} isDeclared
 * @property {boolean} isEntry Whether a client's request for it starts a tree.
 * @property {number} calls
 * @property {number} failures
 *
 * @typedef {object} Edge
 * @property {number | null} caller `null` is a client, or a service whose call had no context.
 * @property {number} callee
 * @property {number} calls
 *
 * @typedef {object} Field
 * @property {number} api
 * @property {"call" | "ret"} side
 * @property {string} name
 * @property {string} source
 * @property {boolean} isList
 * @property {boolean} varies
 * @property {number} seen
 *
 * @typedef {object} Flow
 * @property {number} entry
 * @property {number} from
 * @property {number} to
 * @property {"equals" | "allEqual" | "oneOf"} kind
 * @property {number} held
 * @property {number} broken
 * @property {string[]} brokenIn
 *
 * @typedef {object} Lost
 * @property {string} service
 * @property {number} calls
 * @property {string[]} apis
 * @property {number} moreApis
 * @property {string} advice
 *
 * @typedef {object} Excerpt
 * @property {number} firstLine
 * @property {string[]} lines
 * @property {number} more
 *
 * @typedef {object} Policy
 * @property {string} name
 * @property {string} file
 * @property {number} line
 * @property {boolean} isLog
 * @property {Excerpt} source
 * @property {number} satisfied
 * @property {number} aborted
 * @property {number} unjudged
 * @property {number} violated
 *
 * @typedef {object} Row One event of a call tree.
 * @property {number} eventsBefore
 * @property {number} depth
 * @property {"call" | "ret"} side
 * @property {string} api
 * @property {{ name: string, value: string }[]} fields
 * @property {number} moreFields
 * @property {string} notes
 * @property {string | null} remark
 * @property {boolean} isOffending
 *
 * @typedef {object} Example
 * @property {string} trace
 * @property {string[]} executions
 * @property {string[]} expected
 * @property {Row[]} rows
 * @property {number} eventsAfter
 *
 * @typedef {object} Violation All violations of one kind.
 * @property {number} policy
 * @property {number} line
 * @property {"call" | "ret"} side
 * @property {string} api
 * @property {string | null} field
 * @property {string} reason
 * @property {string} meaning
 * @property {Excerpt} source
 * @property {number} count
 * @property {Example[]} examples
 *
 * @typedef {object} Report
 * @property {string} version
 * @property {number} trees
 * @property {Api[]} apis
 * @property {Edge[]} edges
 * @property {Field[]} fields
 * @property {Flow[]} flows
 * @property {Lost[]} lost
 * @property {Record<"apis" | "edges" | "fields" | "flows" | "lost" | "lostCalls", number>} more What is left out.
 * @property {Policy[]} policies
 * @property {Violation[]} violations
 * @property {number} moreViolations
 * @property {{ cause: string, traces: number, example: string }[]} gaps
 */

/** @type {Report} */
export const report = JSON.parse(document.getElementById("report")?.textContent ?? "");

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => number} amount
 */
export function sum(items, amount) {
  return items.reduce((total, item) => total + amount(item), 0);
}

/**
 * Names come from traffic, so they are only ever keys of a `Map`: in an object, `__proto__` would not be one.
 * @template T, K
 * @param {Iterable<T>} items
 * @param {(item: T) => K} keyOf
 */
export function grouped(items, keyOf) {
  /** @type {Map<K, T[]>} */
  const groups = new Map();
  for (const item of items) {
    const group = groups.get(keyOf(item)) ?? [];
    group.push(item);
    groups.set(keyOf(item), group);
  }
  return groups;
}

/** @typedef {{ name: string, apis: number[] }} Service */

/** @type {Service[]} */
export const services = [...grouped(report.apis.keys(), (api) => report.apis[api].service)].map(([name, apis]) => ({
  name,
  apis: apis.sort((a, b) => report.apis[b].calls - report.apis[a].calls),
}));

export const serviceByName = new Map(services.map((service, place) => [service.name, place]));
export const edgesFrom = grouped(report.edges, (edge) => edge.caller);
export const edgesTo = grouped(report.edges, (edge) => edge.callee);
const violationsByName = grouped(report.violations.keys(), (kind) => report.violations[kind].api);

export const totals = {
  violations: sum(report.violations, (kind) => kind.count) + report.moreViolations,
  lostCalls: sum(report.lost, (lost) => lost.calls) + report.more.lostCalls,
  gaps: sum(report.gaps, (gap) => gap.traces),
};

/**
 * The kinds of violation that a call or a return of `api` made.
 * @param {number} api
 */
export function violationsAt(api) {
  const { name, isDeclared } = report.apis[api];
  return (isDeclared && violationsByName.get(name)) || [];
}

/**
 * The service and the route, as far as the traces tell them.
 * @param {Api} api
 */
export function whereIs({ service, route }) {
  return route ? `${service} · ${route}` : service;
}

/** The addresses inside the page. `main.js` reads them. */
export const linkTo = {
  overview: "#overview",
  flows: "#flows",
  context: "#context",
  violations: "#violations",
  api: (/** @type {number} */ api) => `#overview/api/${api}`,
  service: (/** @type {number} */ service) => `#overview/service/${service}`,
  field: (/** @type {number} */ field) => `#flows/${field}`,
  policy: (/** @type {number} */ policy) => `#policies/${policy}`,
  violation: (/** @type {number} */ kind, example = 0) => `#violations/${kind}` + (example ? `/${example}` : ""),
};

/**
 * The place in `list` that a part of an address names, if there is such a place.
 * @param {unknown[]} list
 * @param {string | undefined} text
 */
export function placeIn(list, text) {
  return text && /^\d+$/.test(text) && Number(text) < list.length ? Number(text) : undefined;
}
