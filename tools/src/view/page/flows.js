// The tab that shows, for a chosen field, everywhere that its value goes.

import { compact, counted, exact, html, icon, percent } from "./dom.js";
import { drawGraph } from "./graph.js";
import { apiOf, fieldItem, fieldName, fieldsInOrder, journeyOf, messageOf, previousStops, sideOf } from "./journeys.js";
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
  prose,
  section,
} from "./parts.js";
import { grouped, linkTo, placeIn, report, whereIs } from "./report.js";

/** @typedef {import("./report.js").Flow} Flow */

const RELATIONS = { equals: "the same value", allEqual: "every element is the value", oneOf: "one out of the list" };

/**
 * A card for each request or response on the way, with a row for each of its fields.
 * @param {number} chosen
 * @param {Flow[]} journey
 */
function drawJourney(chosen, journey) {
  const fields = new Set(journey.flatMap((flow) => [flow.from, flow.to]));
  const messages = grouped(fields, messageOf);
  const cards = [...messages].map(([id, own]) => ({
    id,
    title: apiOf(own[0]).service,
    words: `${apiOf(own[0]).name} · ${sideOf(own[0])}`,
    href: linkTo.api(report.fields[own[0]].api),
    rows: own.map((field) => {
      const { name, source, isList } = report.fields[field];
      const label = isList ? `${name} […]` : name;
      return {
        id: `field ${field}`,
        label,
        meta: source.replace(/^(each|stream) /, "").split(" ")[0],
        hint: source,
        href: linkTo.field(field),
      };
    }),
  }));
  const previousStop = previousStops(journey);
  const links = journey.map(({ to, held, broken, kind }, place) => ({
    from: `field ${previousStop[place]}`,
    to: `field ${to}`,
    weight: held,
    look: `${broken ? "warning" : "accent"} ${kind === "oneOf" ? "dashed" : ""}`,
    label: broken ? `${compact(broken)} broken` : undefined,
  }));
  const graph = drawGraph({ name: `journey of ${chosen}`, cards, links, chosen: `field ${chosen}` });
  graph.element.style.height = `clamp(200px, ${graph.height + 24}px, 56vh)`;
  return graph.element;
}

/** @param {Flow} flow */
function brokenTraces({ broken, brokenIn }) {
  const more = broken > brokenIn.length && ` and ${exact(broken - brokenIn.length)} more`;
  return html(
    "div",
    "broken-in",
    html(
      "p",
      "",
      "Another value came in ",
      brokenIn.map((trace) => html("code", "trace", trace)),
      more,
    ),
    brokenIn.length > 0 && report.policies.length > 0 && explainCommand(brokenIn[0]),
  );
}

/** @param {Flow} flow */
function drawEvidence(flow) {
  const end = (/** @type {number} */ field) =>
    html(
      "a",
      { class: "flow-end", href: linkTo.field(field) },
      html("span", "item-title", fieldName(field)),
      html("span", "item-words", `${apiOf(field).service} · ${sideOf(field)} · ${report.fields[field].source}`),
    );
  const all = flow.held + flow.broken;
  const verdict = flow.broken
    ? badge(`broken in ${exact(flow.broken)} of ${exact(all)} (${percent(flow.broken, all)})`, "warning")
    : badge(`held in all ${exact(all)}`, "good");
  const how = html("span", "item-words", `${RELATIONS[flow.kind]}, under ${report.apis[flow.entry].name}`);
  const cells = [end(flow.from), icon("arrow"), end(flow.to), html("div", "flow-verdict", verdict, how)];
  return html("div", "evidence", cells, flow.broken > 0 && brokenTraces(flow));
}

/** @param {number} field */
function fieldDetails(field) {
  const { source, seen, api, varies } = report.fields[field];
  const journey = journeyOf(field);
  const reached = new Set(journey.flatMap(({ from, to }) => [apiOf(from).service, apiOf(to).service]));
  const head = heading(
    html("a", { href: linkTo.api(api) }, `${whereIs(apiOf(field))} · ${sideOf(field)}`),
    fieldName(field),
    html("code", "", source),
    badge(`seen ${counted(seen, "time")}`),
    journey.length > 0 && badge(`at ${counted(reached.size, "service")}`, "accent"),
  );
  if (journey.length === 0) {
    const words = varies
      ? "No later field agreed with it in three trees or more, and in nine of ten. A value that is changed on its way cannot be followed."
      : "It had the same value in every tree, so nothing can be told from it. Record requests in which it differs.";
    return [head, empty("flow", "No flow was found for this field", words)];
  }
  const isNumbered = (/** @type {number} */ own) => /proto "\d/.test(report.fields[own].source);
  const numbered =
    "Some gRPC fields go by their numbers. Give `safenom view` their schema with `--proto` for their names.";
  const brokenFirst = journey.toSorted((a, b) => b.broken - a.broken);
  return [
    head,
    journey.some(({ from, to }) => isNumbered(from) || isNumbered(to)) && caution(...prose(numbered)),
    drawJourney(field, journey),
    section("Evidence", paged(html("div", "box"), brokenFirst, drawEvidence)),
  ];
}

/** @param {string[]} address */
export function flowsTab([place]) {
  if (report.fields.length === 0) {
    const words = "A recording holds only declared fields, unless it is made with `--discover`.";
    return empty("flow", "No fields were recorded", words, command("safenom-proxy --record FILE --discover …"));
  }
  const field = placeIn(report.fields, place) ?? fieldsInOrder[0];
  const more = leftOut([report.more.fields, "fields"], [report.more.flows, "flows"]);
  return listAndDetails("fields", fieldsInOrder.map(fieldItem), linkTo.field(field), fieldDetails(field), more);
}
